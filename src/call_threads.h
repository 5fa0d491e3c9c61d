#ifndef URSM_CALL_THREADS_H
#define URSM_CALL_THREADS_H

#include "call_args.h"

/* Sets the thread_policy of common_threads.h, by its number. Returns how many
 * of two threads a call may then use. */
SEXP set_thread_policy(SEXP policy);

#define THREAD_ROUTINES(X) X(set_thread_policy, 1)

#endif
