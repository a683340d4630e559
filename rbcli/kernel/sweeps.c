/* The passes over a sparse matrix that multigrid and conjugate gradients are made of.
 *
 * A block holds LANES vectors side by side: row i of the block is entry i of each vector. So one
 * pass over the matrix serves all of them, each in its own lane of the processor's vectors, and no
 * lane ever depends on another. build.py compiles this file once for each vector path and each
 * number of lanes. The names of the functions begin with ENTRY.
 */
#include <math.h>
#include <stddef.h>
#include <stdint.h>

#define JOINED(prefix, name) prefix##_##name
#define EXPANDED(prefix, name) JOINED(prefix, name)
#define EXPORTED(name) EXPANDED(ENTRY, name)

/* A row of a block is STRIPS strips of WIDTH doubles. */
#if WIDTH > 1
typedef double strip __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
#else
typedef double strip;
#endif
#define STRIPS (LANES / WIDTH)
#define EACH_STRIP _Pragma("GCC unroll 4") for (size_t s = 0; s < STRIPS; s++)
#define INLINE static inline __attribute__((always_inline))

/* Compressed sparse rows, as `_Header` in sweeps.py. */
struct matrix {
    const int32_t *starts, *columns;
    const double *values;
    size_t rows;
};

/* The sum of `count` entries times their rows of x. The entries begin at `p` and lie `step` apart.
 * Two chains of additions overlap in the processor. */
INLINE void gather(strip *sum, const struct matrix *a, const strip *x, ptrdiff_t p, ptrdiff_t count,
                   ptrdiff_t step)
{
    strip other[STRIPS];
    EACH_STRIP sum[s] = other[s] = (strip){0};
    for (; count > 1; count -= 2, p += 2 * step) {
        const strip *first = x + (size_t)a->columns[p] * STRIPS;
        const strip *second = x + (size_t)a->columns[p + step] * STRIPS;
        EACH_STRIP other[s] += a->values[p] * first[s];
        EACH_STRIP sum[s] += a->values[p + step] * second[s];
    }
    if (count) EACH_STRIP other[s] += a->values[p] * x[(size_t)a->columns[p] * STRIPS + s];
    EACH_STRIP sum[s] += other[s];
}

/* x = (D + T)^-1 b, which is a Gauss-Seidel sweep from zero. The matrix T is strictly lower
 * triangular, or strictly upper if the sweep runs `backward`. `inverse` is the diagonal of D^-1. */
void EXPORTED(sweep)(const struct matrix *t, const double *inverse, const strip *b, strip *x,
                     int backward)
{
    const struct matrix a = *t;
    strip sum[STRIPS];
    if (backward)
        for (size_t i = a.rows; i--;) {
            gather(sum, &a, x, a.starts[i + 1] - 1, a.starts[i + 1] - a.starts[i], -1);
            EACH_STRIP x[i * STRIPS + s] = (b[i * STRIPS + s] - sum[s]) * inverse[i];
        }
    else
        for (size_t i = 0; i < a.rows; i++) {
            gather(sum, &a, x, a.starts[i], a.starts[i + 1] - a.starts[i], 1);
            EACH_STRIP x[i * STRIPS + s] = (b[i * STRIPS + s] - sum[s]) * inverse[i];
        }
}

/* y = K y + w A x, with a weight w for each lane. K is the diagonal matrix `kept` if that is given,
 * and otherwise 1 if the product is to be added to y, or 0 if it replaces y. */
void EXPORTED(multiply)(const struct matrix *m, const strip *w, const strip *x, strip *y,
                        const double *kept, int add)
{
    const struct matrix a = *m;
    strip sum[STRIPS];
    for (size_t i = 0; i < a.rows; i++, y += STRIPS) {
        const ptrdiff_t count = a.starts[i + 1] - a.starts[i];
        if (add && !count) continue; /* most rows of a region's block are empty */
        gather(sum, &a, x, a.starts[i], count, 1);
        if (kept) EACH_STRIP y[s] = kept[i] * y[s] + w[s] * sum[s];
        else if (add) EACH_STRIP y[s] += w[s] * sum[s];
        else EACH_STRIP y[s] = w[s] * sum[s];
    }
}

/* y = a y + b x, with the factors a and b for each lane. */
void EXPORTED(combine)(size_t rows, const strip *a, strip *restrict y, const strip *b,
                       const strip *restrict x)
{
    for (size_t i = 0; i < rows; i++, x += STRIPS, y += STRIPS)
        EACH_STRIP y[s] = a[s] * y[s] + b[s] * x[s];
}

/* The dot product of x and y in each lane. */
void EXPORTED(dots)(size_t rows, const strip *x, const strip *y, strip *result)
{
    strip sum[STRIPS], other[STRIPS];
    EACH_STRIP sum[s] = other[s] = (strip){0};
    for (; rows > 1; rows -= 2, x += 2 * STRIPS, y += 2 * STRIPS) {
        EACH_STRIP sum[s] += x[s] * y[s];
        EACH_STRIP other[s] += x[STRIPS + s] * y[STRIPS + s];
    }
    if (rows) EACH_STRIP sum[s] += x[s] * y[s];
    EACH_STRIP result[s] = sum[s] + other[s];
}

#if LANES == 1
/* Each row's sum of the terms A_ij x_j, and of their sizes. With `differences`, the terms are
 * A_ij (x_j - x_i), in which a constant is lost exactly. */
void EXPORTED(terms)(const struct matrix *a, const double *x, double *sums, double *sizes,
                     int differences)
{
    for (size_t i = 0; i < a->rows; i++) {
        const double own = differences ? x[i] : 0;
        double sum = 0, size = 0;
        for (ptrdiff_t p = a->starts[i]; p < a->starts[i + 1]; p++) {
            const double term = a->values[p] * (x[a->columns[p]] - own);
            sum += term;
            size += fabs(term);
        }
        sums[i] = sum;
        sizes[i] = size;
    }
}
#endif
