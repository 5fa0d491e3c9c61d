/* Linked into the sanitizer build only, by the linker's --wrap.
 *
 * R serves small vectors from pools of its own and pads the rest, so
 * AddressSanitizer cannot see where they end. These give working memory and
 * results edges that it can see. */
#include "call_args.h"

#include <R_ext/Rallocators.h>
#include <sanitizer/asan_interface.h>
#include <stdint.h>
#include <stdlib.h>

/* A multiple of scratch()'s alignment, and too large for R's pools: the block
 * then comes from malloc, and freeing it lifts the poison. */
#define RED_ZONE 256
/* No vector longer than this is pooled. */
#define POOLED_LENGTH 128

void *__real_scratch(size_t count, size_t size);
SEXP __real_Rf_allocVector(SEXPTYPE type, R_xlen_t length);
SEXP __real_Rf_allocMatrix(SEXPTYPE type, int rows, int columns);

void *__wrap_scratch(size_t count, size_t size) {
    if (size != 0 && count > SIZE_MAX / 4 / size) {
        return __real_scratch(count, size);
    }
    const size_t bytes = count * size;
    char *block = __real_scratch(bytes + 2 * RED_ZONE, 1);
    ASAN_POISON_MEMORY_REGION(block, RED_ZONE);
    ASAN_POISON_MEMORY_REGION(block + RED_ZONE + bytes, RED_ZONE);
    return block + RED_ZONE;
}

static void *allocate(R_allocator_t *allocator, size_t bytes) {
    return malloc(bytes);
}

static void release(R_allocator_t *allocator, void *block) {
    free(block);
}

static int is_pooled(SEXPTYPE type, R_xlen_t length) {
    return (type == REALSXP || type == INTSXP) && length > 0 &&
           length <= POOLED_LENGTH;
}

SEXP __wrap_Rf_allocVector(SEXPTYPE type, R_xlen_t length) {
    static R_allocator_t allocator = {allocate, release, NULL, NULL};
    return is_pooled(type, length) ? Rf_allocVector3(type, length, &allocator)
                                   : __real_Rf_allocVector(type, length);
}

SEXP __wrap_Rf_allocMatrix(SEXPTYPE type, int rows, int columns) {
    const R_xlen_t length = (R_xlen_t)rows * columns;
    if (rows < 0 || !is_pooled(type, length)) {
        return __real_Rf_allocMatrix(type, rows, columns);
    }
    SEXP matrix = PROTECT(__wrap_Rf_allocVector(type, length));
    SEXP shape = PROTECT(__real_Rf_allocVector(INTSXP, 2));
    INTEGER(shape)[0] = rows;
    INTEGER(shape)[1] = columns;
    Rf_setAttrib(matrix, R_DimSymbol, shape);
    UNPROTECT(2);
    return matrix;
}
