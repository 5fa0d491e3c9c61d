/* OpenMP where the compiler has it, serial code elsewhere. */
#ifndef URSM_THREADS_H
#define URSM_THREADS_H

#ifdef _OPENMP
#include <omp.h>
#define OMP_TEXT(x) _Pragma(#x)
#define OMP(x) OMP_TEXT(omp x)
#else
#define OMP(x)
#endif

/* Remembers the process that loaded the package. */
void threads_init(void);

/* How many of the requested threads a parallel region may use: one without
 * OpenMP, and one in a forked child, where the parent's thread pool is gone
 * and waiting for it would hang. */
int threads_usable(int requested);

/* Index of the calling thread within its parallel region. */
int thread_index(void);

#endif
