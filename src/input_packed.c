#include "input_packed.h"

typedef struct {
    uint32_t *words; /* NULL to count only */
    double *pairs;
    int word_count;
    int pair_count;
    double total;
} pack_sink;

static inline void emit(pack_sink *sink, int gene, double value) {
    sink->total += value;
    if (value < PACKED_LIMIT && value == (double)(int)value) {
        if (sink->words != NULL) {
            sink->words[sink->word_count] =
                (uint32_t)gene << PACKED_BITS | (uint32_t)(int)value;
        }
        sink->word_count++;
    } else {
        if (sink->words != NULL) {
            double *pair = sink->pairs + 2 * (size_t)sink->pair_count;
            pair[0] = gene;
            pair[1] = value;
        }
        sink->pair_count++;
    }
}

static inline pack_sink walk(const count_source *source, pack_work work,
                             pack_sink sink) {
    const count_source in = *source;
    const int column = in.column;
    const int sparse = in.start != NULL;
    const size_t from =
        sparse ? (size_t)in.start[column] : (size_t)column * (size_t)in.rows;
    const size_t to =
        sparse ? (size_t)in.start[column + 1] : from + (size_t)in.rows;
    int seen = 0;
    for (size_t e = from; e < to; e++) {
        const size_t row = sparse ? (size_t)in.row[e] : e - from;
        const double value = in.real != NULL ? in.real[e] : in.whole[e];
        if (row >= (size_t)in.rows || !(value > 0.0) || in.gene[row] < 1) {
            continue;
        }
        const int gene = in.gene[row] - 1;
        if (!in.merges) {
            emit(&sink, gene, value);
            continue;
        }
        if (work.total[gene] == 0.0) {
            work.seen[seen++] = gene;
        }
        work.total[gene] += value;
    }
    for (int s = 0; s < seen; s++) {
        emit(&sink, work.seen[s], work.total[work.seen[s]]);
        work.total[work.seen[s]] = 0.0;
    }
    return sink;
}

double pack_measure(const count_source *source, pack_work work, int size[2]) {
    const pack_sink empty = {NULL, NULL, 0, 0, 0.0};
    const pack_sink sink = walk(source, work, empty);
    size[0] = sink.word_count;
    size[1] = sink.pair_count;
    return sink.total;
}

void pack_fill(const count_source *source, pack_work work, uint32_t *words,
               double *pairs) {
    const pack_sink sink = {words, pairs, 0, 0, 0.0};
    walk(source, work, sink);
}

void unpack_cell(const packed_cell *cell, int genes, double unit,
                 cell_entries *entries) {
    const packed_cell in = *cell;
    const double scale = 1.0 / unit;
    int *gene = entries->gene;
    double *value = entries->value;
    int count = 0;
    for (int e = 0; e < in.word_count && count < genes; e++, count++) {
        gene[count] = (int)word_gene(in.words[e], genes);
        value[count] = scale * (int)word_value(in.words[e]);
    }
    for (int e = 0; e < in.pair_count && count < genes; e++, count++) {
        const double *pair = in.pairs + 2 * (size_t)e;
        gene[count] = (int)pair_gene(pair, genes);
        value[count] = scale * pair[1];
    }
    entries->count = count;
}
