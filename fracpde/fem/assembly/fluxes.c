/* The residual of -div(D a(|grad w|^2) grad w) in linear elements on simplices, for many cells at a time.
 *
 * With e the differences of w along a cell's edges from its first vertex, and G the inverse of those edges' Gram matrix,
 * |grad w|^2 = e . G e, and the residual at the other vertices is weight * a * G e.
 */
#include <math.h>
#include <stdint.h>

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__)
/* One copy for each kind of processor, chosen at load time, so that unlike nodes can share this library. */
#define FOR_EACH_PROCESSOR __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define FOR_EACH_PROCESSOR
#endif

#ifdef HAS_LIBMVEC
#pragma omp declare simd notinbranch
extern double exp(double);
#pragma omp declare simd notinbranch
extern double log(double);
#endif

#define BATCH 64
#define EACH _Pragma("omp simd") for (int c = 0; c < BATCH; c++)

/* a = (offset + stretch |grad w|^2)^exponent. For each batch, `cells` holds the weights and then the upper triangle of G,
 * and `dofs` holds the vertices, each as a row of BATCH numbers. `stiffness` gets each cell's share of the Jacobian's
 * diagonal, where a^3 stands for a if the flux `saturates`: that is its slope along the gradient. */
static inline __attribute__((always_inline)) void add_fluxes(const int dim, int64_t batches, const int32_t *dofs,
                                                             const double *cells, const double *numbers,
                                                             const double *w, double *stiffness, double *residual)
{
    const double factor = numbers[0], offset = numbers[1], stretch = numbers[2], exponent = numbers[3];
    const int saturates = numbers[4] != 0;
    for (; batches--; dofs += (dim + 1) * BATCH, cells += (1 + dim * (dim + 1) / 2) * BATCH, stiffness += BATCH) {
        double e[3][BATCH], q[3][BATCH], a[BATCH], trace[BATCH] = {0};
        const double *g = cells + BATCH;
        for (int i = 0; i < dim; i++)
            EACH e[i][c] = w[dofs[(i + 1) * BATCH + c]] - w[dofs[c]], q[i][c] = 0;
        for (int i = 0; i < dim; i++)
            for (int j = i; j < dim; j++, g += BATCH) {
                EACH q[i][c] += g[c] * e[j][c];
                if (j > i)
                    EACH q[j][c] += g[c] * e[i][c];
                else
                    EACH trace[c] += g[c];
            }
        EACH a[c] = 0;
        for (int i = 0; i < dim; i++)
            EACH a[c] += e[i][c] * q[i][c];
        EACH a[c] = offset + stretch * fabs(a[c]);
        if (exponent == 0)
            EACH a[c] = 1;
        else if (exponent == 0.5)
            EACH a[c] = sqrt(a[c]);
        else if (exponent == -0.5)
            EACH a[c] = 1 / sqrt(a[c]);
        else
            EACH a[c] = exp(exponent * log(a[c]));
        if (saturates)
            EACH trace[c] *= a[c] * a[c];
        EACH a[c] *= factor * cells[c], stiffness[c] = a[c] * trace[c];
        for (int c = 0; c < BATCH; c++) {
            double sum = 0;
            for (int i = 0; i < dim; i++) {
                const double flux = a[c] * q[i][c];
                residual[dofs[(i + 1) * BATCH + c]] += flux;
                sum += flux;
            }
            residual[dofs[c]] -= sum;
        }
    }
}

FOR_EACH_PROCESSOR void fluxes(int64_t dim, int64_t batches, const int32_t *dofs, const double *cells,
                               const double *numbers, const double *w, double *stiffness, double *residual)
{
    if (dim == 1)
        add_fluxes(1, batches, dofs, cells, numbers, w, stiffness, residual);
    else if (dim == 2)
        add_fluxes(2, batches, dofs, cells, numbers, w, stiffness, residual);
    else
        add_fluxes(3, batches, dofs, cells, numbers, w, stiffness, residual);
}
