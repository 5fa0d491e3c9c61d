/* One variant of the kernels. The including file defines LANES, TARGET, VARIANT
 * and VARIANT_NAME. */
#include "simd_bulk.h"
#include "simd_expression.h"
#include "simd_factors.h"
#include "simd_nodes.h"
#include "simd_passes.h"

const simd_kernels VARIANT = {
    .name = VARIANT_NAME,
    .node_weights = weights_on_nodes,
    .cell_to_nodes = cell_to_nodes,
    .cell_to_genes = cell_to_genes,
    .cell_evaluate = cell_evaluate,
    .cell_summarise = cell_summarise,
    .cell_downdate = cell_downdate,
    .tile_to_nodes = tile_to_nodes,
    .tile_from_nodes = tile_from_nodes,
    .combine = combine,
    .project = project,
    .spread = spread,
    .add_product = add_product,
    .scale_gap = scale_gap,
    .gram = gram,
    .loss = loss,
    .factor_genes = factor_genes,
    .solve_genes = solve_genes,
    .invert_genes = invert_genes,
    .confine_genes = confine_genes,
    .logarithms = logarithms,
    .exponentials = exponentials,
    .gather_entries = gather_entries,
    .scatter_entries = scatter_entries,
    .factor_effects = factor_effects,
    .add_link_means = add_link_means,
    .effect_terms = effect_terms,
    .add_chance_of_any = add_chance_of_any,
    .molecules = molecules,
};
