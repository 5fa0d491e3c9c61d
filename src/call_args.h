/* Argument checks and allocation for the .Call layer (the call_*.c files), the
 * only C that sees SEXP. Any of these may raise an R error, so the layer holds
 * no memory that R does not own. */
#ifndef URSM_CALL_ARGS_H
#define URSM_CALL_ARGS_H

#include <stddef.h>

#define R_NO_REMAP
#include <Rinternals.h>

/* Accepts a vector of any length in place of an exact one. */
#define ANY_LENGTH ((R_xlen_t)-1)

const double *arg_doubles(SEXP x, R_xlen_t length, const char *name);
const int *arg_ints(SEXP x, R_xlen_t length, const char *name);
/* Integers that all lie in [low, high]. */
const int *arg_indices(SEXP x, R_xlen_t length, int low, int high,
                       const char *name);
/* A finite number. */
double arg_double(SEXP x, const char *name);
int arg_int(SEXP x, int low, int high, const char *name);
int arg_flag(SEXP x, const char *name);
/* The threads that may really be used, given the number asked for. */
int arg_threads(SEXP x);
/* A double matrix, whose dimensions are written to rows and columns. */
const double *arg_matrix(SEXP x, int *rows, int *columns, const char *name);

/* The element of a named list, or R_NilValue. */
SEXP list_get(SEXP list, const char *name);

/* A double vector among the elements of a named list. */
const double *list_doubles(SEXP list, const char *name, R_xlen_t length);

/* Zero-filled members of the protected list `out`. */
double *out_doubles(SEXP out, int slot, R_xlen_t length);
double *out_matrix(SEXP out, int slot, int rows, int columns);
int *out_ints(SEXP out, int slot, R_xlen_t length);

/* Zero-filled memory, aligned for any vector, freed when the call returns. */
void *scratch(size_t count, size_t size);

/* The same from a workspace, which R owns and which keeps its memory between
 * calls: fresh pages cost more than the work that is done in them. A workspace
 * serves one request at a time. With R_NilValue this is scratch(). */
void *scratch_in(SEXP workspace, size_t count, size_t size);
SEXP new_workspace(void);

#define ARGUMENT_ROUTINES(X) X(new_workspace, 0)

#endif
