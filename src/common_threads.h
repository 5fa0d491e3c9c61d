/* OpenMP where the compiler has it, serial code elsewhere. No result depends on
 * the number of threads, so that can follow the job and the machine's load. */
#ifndef URSM_COMMON_THREADS_H
#define URSM_COMMON_THREADS_H

#ifdef _OPENMP
#include <omp.h>
#define OMP_TEXT(x) _Pragma(#x)
#define OMP(x) OMP_TEXT(omp x)
/* Every parallel region opens with this: see threads_for(). The cast shows the
 * arguments to analysers, which do not look inside a clause. */
#define PARALLEL(team, steps, clauses)                                         \
    (void)((team) + (steps));                                                  \
    OMP(parallel clauses num_threads(threads_for(team, steps)))
#else
#define OMP(x)
#define PARALLEL(team, steps, clauses) (void)threads_for(team, steps);
#endif

typedef enum {
    THREADS_NEVER,     /* as it is until it is set */
    THREADS_IF_USEFUL, /* see threads_for() */
    THREADS_ALWAYS     /* lets tests run small jobs on threads */
} thread_policy;

/* Sets the policy of this process. A forked child never uses threads: its
 * parent's pool is gone, and waiting for it would hang. */
void threads_set_policy(thread_policy chosen);

/* The most threads that a call may use, of those requested. */
int threads_usable(int requested);

/* How many to give the region that is about to open: all of the `team`, or one
 * if the job is small or the cores are taken. `steps` is its rough cost in
 * nanoseconds, such as the length of its inner loops. Call it from R's thread.
 */
int threads_for(int team, double steps);

/* Index of the calling thread within its parallel region. */
int thread_index(void);

#endif
