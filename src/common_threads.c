#include "common_threads.h"

#include <math.h>
#include <unistd.h>

#ifdef _OPENMP

/* The policy, and the process that set it. */
static thread_policy policy = THREADS_NEVER;
static long policy_process = 0;

void threads_set_policy(thread_policy chosen) {
    policy = chosen;
    policy_process = (long)getpid();
}

/* Waking a thread takes tens of microseconds, which less work does not repay.
 */
static const double SMALL_STEPS = 1e5;
/* A job of many time slices gains from threads on a busy machine too. */
static const double LARGE_STEPS = 1e8;
/* Threads that take this many seconds to meet had to wait for a core. */
static const double LATE_SECONDS = 1e-3;
/* On an idle machine, two threads that start on one core are parted within some
 * 15 ms. Longer waits mean that other programs hold the cores. */
static const double PATIENCE_SECONDS = 0.025;
/* A second of waiting is forgotten, or rested for on one thread, in this many:
 * so waits stay a small part of the whole. */
static const double SECONDS_PER_WAIT = 40.0;

/* When the waits so far will be forgotten, and when a rest ends. */
static double waits_end = -HUGE_VAL;
static double rest_ends = -HUGE_VAL;

/* The seconds that an empty region takes. */
static double meeting_seconds(int team) {
    const double start = omp_get_wtime();
    OMP(parallel num_threads(team)) {
        OMP(barrier)
    }
    return omp_get_wtime() - start;
}

/* OpenMP's threads spin while they wait for each other. If one has lost its
 * core, each region costs a time slice, however little it does. */
static int are_cores_free(int team) {
    while (omp_get_wtime() >= rest_ends) {
        const double wait = meeting_seconds(team);
        if (wait < LATE_SECONDS) {
            return 1;
        }
        /* A process that was suspended must not rest for long. */
        const double counted = fmin(wait, 2.0 * PATIENCE_SECONDS);
        const double now = omp_get_wtime();
        waits_end = fmax(waits_end, now) + SECONDS_PER_WAIT * counted;
        if (waits_end > now + SECONDS_PER_WAIT * PATIENCE_SECONDS) {
            rest_ends = waits_end;
        }
    }
    return 0;
}

int threads_usable(int requested) {
    if (policy == THREADS_NEVER || (long)getpid() != policy_process) {
        return 1;
    }
    int usable = omp_get_num_procs();
    if (policy == THREADS_ALWAYS && usable < 2) {
        usable = 2;
    }
    if (usable > omp_get_thread_limit()) {
        usable = omp_get_thread_limit();
    }
    return requested < usable ? requested : usable;
}

int threads_for(int team, double steps) {
    if (team <= 1 || policy == THREADS_ALWAYS || steps >= LARGE_STEPS) {
        return team;
    }
    return steps >= SMALL_STEPS && are_cores_free(team) ? team : 1;
}

int thread_index(void) {
    return omp_get_thread_num();
}

#else

void threads_set_policy(thread_policy chosen) {
    (void)chosen;
}

int threads_usable(int requested) {
    (void)requested;
    return 1;
}

int threads_for(int team, double steps) {
    (void)team;
    (void)steps;
    return 1;
}

int thread_index(void) {
    return 0;
}

#endif
