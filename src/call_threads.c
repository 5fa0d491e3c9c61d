#include "call_threads.h"

#include "common_threads.h"

SEXP set_thread_policy(SEXP policy) {
    threads_set_policy((thread_policy)arg_int(policy, THREADS_NEVER,
                                              THREADS_ALWAYS, "policy"));
    return Rf_ScalarInteger(threads_usable(2));
}
