/* Registers the entry points. Each call_*.h lists its own as X(name, arity). */
#include "call_changes.h"
#include "call_expression.h"
#include "call_expression_genes.h"
#include "call_expression_training.h"
#include "call_gibbs.h"
#include "call_input.h"
#include "call_input_pages.h"
#include "call_laplace_cells.h"
#include "call_laplace_newton.h"
#include "call_laplace_profile.h"
#include "call_laplace_samples.h"
#include "call_threads.h"
#include "simd.h"

#include <R_ext/Rdynload.h>
#include <R_ext/Visibility.h>

/* The cast through void (*)(void) is the one that compilers accept between
 * function types. */
#define ROUTINE(name, arity) {#name, (DL_FUNC)(void (*)(void))(name), arity},

/* clang-format off */
static const R_CallMethodDef routines[] = {
    ARGUMENT_ROUTINES(ROUTINE)
    BULK_ROUTINES(ROUTINE)
    CELL_ROUTINES(ROUTINE)
    CHANGE_ROUTINES(ROUTINE)
    EXPRESSION_ROUTINES(ROUTINE)
    GENE_ROUTINES(ROUTINE)
    GIBBS_ROUTINES(ROUTINE)
    INPUT_ROUTINES(ROUTINE)
    NEWTON_ROUTINES(ROUTINE)
    PAGE_ROUTINES(ROUTINE)
    PROFILE_ROUTINES(ROUTINE)
    THREAD_ROUTINES(ROUTINE)
    TRAINING_ROUTINES(ROUTINE)
    {NULL, NULL, 0}
};
/* clang-format on */

attribute_visible void R_init_ursm(DllInfo *dll);

void R_init_ursm(DllInfo *dll) {
    R_registerRoutines(dll, NULL, routines, NULL, NULL);
    R_useDynamicSymbols(dll, FALSE);
    R_forceSymbols(dll, TRUE);
    simd_select(NULL);
}
