#include "threads.h"

#include <unistd.h>

static long loading_process = 0;

void threads_init(void) {
    loading_process = (long)getpid();
}

int threads_usable(int requested) {
    if (requested <= 1 || (long)getpid() != loading_process) {
        return 1;
    }
#ifdef _OPENMP
    int usable = omp_get_num_procs();
    if (usable < 2) {
        usable = 2;
    }
    if (usable > omp_get_thread_limit()) {
        usable = omp_get_thread_limit();
    }
    return requested < usable ? requested : usable;
#else
    return 1;
#endif
}

int thread_index(void) {
#ifdef _OPENMP
    return omp_get_thread_num();
#else
    return 0;
#endif
}
