/* The recurrence of uncoupled modes over many steps. See recurrence.py. */
#include <stddef.h>

void ENTRY(size_t steps, size_t orders, size_t modes, const double *decay, const double *gains,
           const ptrdiff_t *kinds, const double *loads, double *states)
{
    for (size_t n = 0; n < steps; n++, states += modes) {
        const double *factor = decay + (size_t)kinds[n] * modes;
        const double *gain = gains + (size_t)kinds[n] * orders * modes;
        double *next = states + modes;
#pragma omp simd
        for (size_t i = 0; i < modes; i++) {
            const double kept = factor[i] * states[i];
            next[i] = kept * kept < 1e-300 ? 0 : kept; /* subnormal numbers are slow */
        }
        for (size_t m = 0; m < orders; m++, gain += modes, loads += modes) {
#pragma omp simd
            for (size_t i = 0; i < modes; i++) next[i] += gain[i] * loads[i];
        }
    }
}
