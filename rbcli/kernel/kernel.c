/* The kernel of rbdo: it runs a tape, which is a list of steps on numbered registers.
 *
 * A step is five integers (operation, first register written, size, argument, count), and then the
 * `count` registers that it reads. Only OP_REPEAT writes registers that it reads.
 *
 * As it stands this is plain C99, for one query. With WIDTH > 1 it uses vectors of that many
 * doubles, which hold either one query in each lane (LANES = WIDTH) or neighbouring rows of one
 * query (LANES = 1).
 */
#include <float.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) \
    || defined(__ASSOCIATIVE_MATH__) || defined(_M_FP_FAST)
#error "The error bounds rely on IEEE arithmetic: compile without -ffast-math or /fp:fast."
#endif
#if DBL_MANT_DIG < 53
#error "The error bounds rely on 64-bit doubles, and this compiler's double is shorter."
#endif
/* This fails under -fsingle-precision-constant, which would round every number of the model. */
typedef char constants_must_have_64_bits[sizeof(0.1) >= 8 && sizeof(double) >= 8 ? 1 : -1];

#ifdef WIDTH
typedef double strip __attribute__((vector_size(8 * WIDTH), aligned(8), may_alias));
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 24")
#else
#define WIDTH 1
#define LANES 1
typedef double strip;
#define INLINE static inline
#define UNROLLED
#endif

/* A `real` is a register. A `strip` covers SPAN of them, and a `factor` as many constants. */
#define SPAN (WIDTH / LANES)
#if LANES > 1
typedef strip real;
typedef double factor;
#define EACH_LANE _Pragma("omp simd") for (int l = 0; l < LANES; l++)
#else
typedef double real;
typedef strip factor;
#define EACH_LANE for (int l = 0; l < 1; l++)
#endif
#define LANE(x) ((double *)&(x))[l]

/* With 16 vector registers, the sums of a panel or a tile are taken in two halves. */
#if SPAN > 1 || WIDTH == 8 || defined(__aarch64__)
#define PARTS 1
#else
#define PARTS 2
#endif

enum operation {
    OP_CONSTANT, OP_WIDE, OP_NARROW, OP_DOT, OP_SUM, OP_CHOLESKY, OP_LU, OP_EIGEN, OP_REPEAT,
    OP_POSITIVE, OP_NEGATIVE, OP_ABSOLUTE, OP_SIGN, OP_FLOOR, OP_CEIL, OP_SQRT, OP_EXP, OP_LOG,
    OP_LOG10, OP_SIN, OP_COS, OP_TAN, OP_ARCSIN, OP_ARCCOS, OP_ARCTAN, OP_SINH, OP_COSH, OP_TANH,
    OP_NDTR, OP_ISNAN, OP_ISFINITE, OP_LOGICAL_NOT,
    OP_ADD, OP_SUBTRACT, OP_MULTIPLY, OP_DIVIDE, OP_POWER, OP_ARCTAN2, OP_HYPOT,
    OP_MINIMUM, OP_MAXIMUM, OP_FMIN, OP_FMAX, OP_LESS, OP_LESS_EQUAL, OP_GREATER, OP_GREATER_EQUAL,
    OP_EQUAL, OP_NOT_EQUAL, OP_LOGICAL_AND, OP_LOGICAL_OR, OP_WHERE
};
enum { WIDE = 24, NARROW = 4, TILE = 4 };

static const real zero = {0};

/* out = x W for `columns` columns of a constant matrix W, whose rows lie `stride` apart. */
INLINE void panel(real *out, const real *r, const int32_t *x, int rows, const double *w,
                  int columns, int stride)
{
    strip sum[WIDE];
    UNROLLED for (int j = 0; j < columns / SPAN; j++) sum[j] = (strip){0};
    for (int k = 0; k < rows; k++, w += stride) {
        const real entry = r[x[k]];
#if LANES > 1 /* a large model's tables stream from memory */
        UNROLLED for (int j = 0; j < columns; j += 8)
            __builtin_prefetch((const void *)((uintptr_t)(w + j) + 4096));
#endif
        UNROLLED for (int j = 0; j < columns / SPAN; j++) sum[j] += entry * ((const factor *)w)[j];
    }
    UNROLLED for (int j = 0; j < columns / SPAN; j++) ((strip *)out)[j] = sum[j];
}

INLINE real term(const real *r, const int32_t *x, int arity)
{
    if (arity == 2) return r[x[0]] * r[x[1]];
    return r[x[0]];
}

/* A sum of products of pairs (arity 2), or of single registers, in four chains that overlap. */
INLINE real total(const real *r, const int32_t *x, int terms, int arity)
{
    real sum[4] = {zero, zero, zero, zero};
    for (; terms >= 4; terms -= 4)
        UNROLLED for (int j = 0; j < 4; j++, x += arity)
            sum[j] += term(r, x, arity);
    for (; terms; terms--, x += arity) sum[0] += term(r, x, arity);
    return (sum[0] + sum[1]) + (sum[2] + sum[3]);
}

/* A symmetric matrix is its lower 4 x 4 tiles. Row 4 I + i, column k is at BAND(I) + 4 k + i. */
#define BAND(I) ((size_t)8 * (I) * ((I) + 1))

/* Columns k to k + 3 of a band of L: A less the products of the earlier columns. `top` is the band
 * on the diagonal; any other is also divided by that band's triangle. */
INLINE void eliminate(real *band, const real *a, const real *top, int k)
{
    enum { STRIPS = TILE / SPAN, SOME = STRIPS / PARTS };
    for (int first = 0; first < STRIPS; first += SOME) {
        strip sum[TILE][SOME], *rows = (strip *)band + first;
        UNROLLED for (int c = 0; c < TILE; c++)
            UNROLLED for (int s = 0; s < SOME; s++)
                sum[c][s] = ((const strip *)a)[(k + c) * STRIPS + first + s];
        for (int j = 0; j < k; j++)
            UNROLLED for (int c = 0; c < TILE; c++)
                UNROLLED for (int s = 0; s < SOME; s++)
                    sum[c][s] -= rows[j * STRIPS + s] * top[TILE * j + c];
        UNROLLED for (int c = 0; c < TILE; c++)
            UNROLLED for (int s = 0; s < SOME; s++) {
                if (band != top) {
                    UNROLLED for (int j = 0; j < c; j++)
                        sum[c][s] -= sum[j][s] * top[TILE * (k + j) + c];
                    sum[c][s] *= top[TILE * (k + c) + c];
                }
                rows[(k + c) * STRIPS + s] = sum[c][s];
            }
    }
}

/* x = A^-1 x by A = L L^T; NaN unless A is definite. L keeps the inverse of its diagonal. */
static void cholesky(real *x, real *lower, const real *a, int n)
{
    for (int k = 0; k < n; k += TILE) {
        real *top = lower + BAND(k / TILE), *corner = top + TILE * k, y[TILE];
        eliminate(top, a + BAND(k / TILE), top, k);
        UNROLLED for (int c = 0; c < TILE; c++) y[c] = x[k + c];
        for (int j = 0; j < k; j++)
            UNROLLED for (int c = 0; c < TILE; c++) y[c] -= top[TILE * j + c] * x[j];
        UNROLLED for (int c = 0; c < TILE; c++) {
            real *column = corner + TILE * c;
            EACH_LANE LANE(column[c]) = 1 / sqrt(LANE(column[c]));
            x[k + c] = y[c] * column[c];
            UNROLLED for (int i = c + 1; i < TILE; i++) {
                column[i] *= column[c];
                y[i] -= column[i] * x[k + c];
                UNROLLED for (int j = c + 1; j <= i; j++)
                    corner[TILE * j + i] -= column[i] * column[j];
            }
        }
        for (int i = k / TILE + 1; i < n / TILE; i++)
            eliminate(lower + BAND(i), a + BAND(i), top, k);
    }
    for (int k = n - TILE; k >= 0; k -= TILE) {
        const real *band = lower + BAND(k / TILE);
        real y[TILE];
        UNROLLED for (int c = TILE - 1; c >= 0; c--) {
            y[c] = x[k + c];
            UNROLLED for (int i = c + 1; i < TILE; i++) y[c] -= band[TILE * (k + c) + i] * y[i];
            x[k + c] = y[c] *= band[TILE * (k + c) + c];
        }
        for (int j = 0; j < k; j++, band += TILE)
            x[j] -= band[0] * y[0] + band[1] * y[1] + band[2] * y[2] + band[3] * y[3];
    }
}

/* Clear `count` entries of a row from column k on. Returns what that takes from its load. */
INLINE real subtract_rows(real *row, const real *upper, const real *x, int n, int k, int count)
{
    const real *above = upper + (size_t)k * n;
    real multiple[TILE], load = zero;
    UNROLLED for (int c = 0; c < count; c++) {
        real entry = row[k + c];
        UNROLLED for (int b = 0; b < c; b++) entry -= multiple[b] * above[b * n + k + c];
        multiple[c] = entry * above[c * n + k + c];
        load += multiple[c] * x[k + c];
    }
    for (int j = k + count; j < n; j++) {
        real entry = row[j];
        UNROLLED for (int c = 0; c < count; c++) entry -= multiple[c] * above[c * n + j];
        row[j] = entry;
    }
    return load;
}

/* x = A^-1 x for A by rows. No pivot vanishes while the symmetric part of A is definite. */
static void lu(real *x, real *upper, const real *a, int n)
{
    for (int i = 0; i < n; i++) {
        real *row = upper + (size_t)i * n;
        for (int j = 0; j < n; j++) row[j] = a[(size_t)i * n + j];
        int k = 0;
        for (; k + TILE <= i; k += TILE) x[i] -= subtract_rows(row, upper, x, n, k, TILE);
        for (; k < i; k++) x[i] -= subtract_rows(row, upper, x, n, k, 1);
        row[i] = 1 / row[i];
    }
    for (int i = n - 1; i >= 0; i--) {
        const real *row = upper + (size_t)i * n;
        for (int j = i + 1; j < n; j++) x[i] -= row[j] * x[j];
        x[i] *= row[i];
    }
}

#if LANES == 1
static double form(const double *x, const double *matrix, const double *y, double *image, size_t n)
{
    double sum = 0;
    for (size_t i = 0; i < n; i++) {
        image[i] = 0;
        for (size_t j = 0; j < n; j++) image[i] += matrix[i * n + j] * y[j];
        sum += x[i] * image[i];
    }
    return sum;
}

static void rotate(double *x, double *y, size_t n, size_t stride, double cosine, double sine)
{
    for (size_t k = 0; k < n * stride; k += stride) {
        const double old = x[k];
        x[k] = cosine * old - sine * y[k];
        y[k] = sine * old + cosine * y[k];
    }
}

/* The eigenvectors of the symmetric matrices A and M, by Jacobi's method. They are the rows of w,
 * and are orthonormal in A + shift M. Then come w A w, w M w, and n * n numbers to work in. */
static void eigen(double *w, const double *a, const double *m, double shift, size_t n)
{
    double *stiffness = w + n * n, *mass = stiffness + n, *c = mass + n, *image = mass;
    for (size_t i = 0; i < n * n; i++) c[i] = a[i] + shift * m[i];
    for (size_t i = 0; i < n; i++) { /* Gram-Schmidt, twice */
        double *row = w + i * n;
        for (size_t k = 0; k < n; k++) row[k] = k == i;
        for (int pass = 0; pass < 2; pass++) {
            form(row, c, row, image, n);
            for (size_t j = 0; j < i; j++) {
                double share = 0;
                for (size_t k = 0; k <= j; k++) share += w[j * n + k] * image[k];
                for (size_t k = 0; k <= j; k++) row[k] -= share * w[j * n + k];
            }
        }
        const double norm = sqrt(form(row, c, row, image, n));
        for (size_t k = 0; k <= i; k++) row[k] /= norm;
    }
    for (size_t i = 0; i < n; i++) {
        form(w, m, w + i * n, image, n);
        for (size_t j = 0; j <= i; j++) {
            double sum = 0;
            for (size_t k = 0; k <= j; k++) sum += w[j * n + k] * image[k];
            c[i * n + j] = c[j * n + i] = shift * sum;
        }
    }
    for (int sweep = 0, turned = 1; turned && sweep < 60; sweep++) {
        turned = 0;
        for (size_t p = 0; p < n; p++)
            for (size_t q = p + 1; q < n; q++) {
                const double pp = c[p * n + p], qq = c[q * n + q], pq = c[p * n + q];
                if (!(pq * pq > 1e-31 * fabs(pp * qq) + 1e-50)) continue;
                const double ratio = (qq - pp) / (2 * pq);
                const double t = (ratio < 0 ? -1 : 1) / (fabs(ratio) + sqrt(1 + ratio * ratio));
                const double cosine = 1 / sqrt(1 + t * t);
                rotate(c + p * n, c + q * n, n, 1, cosine, t * cosine);
                rotate(c + p, c + q, n, n, cosine, t * cosine);
                rotate(w + p * n, w + q * n, n, 1, cosine, t * cosine);
                c[p * n + q] = c[q * n + p] = 0;
                turned = 1;
            }
    }
    for (size_t i = 0; i < n; i++) {
        stiffness[i] = form(w + i * n, a, w + i * n, c, n);
        mass[i] = form(w + i * n, m, w + i * n, c, n);
    }
}
#endif

#if LANES > 1
/* libm takes one lane at a time. Here e^x = 2^n e^t with |t| < 0.35, where 2^n is a normal number. */
INLINE void exponential(real *out, const real *x)
{
    typedef uint64_t bits __attribute__((vector_size(8 * WIDTH)));
    const real rounded = *x * 1.4426950408889634 + 0x1.8p52, n = rounded - 0x1.8p52;
    const real t = *x - n * 0x1.62e42feep-1 - n * 0x1.a39ef35793c76p-33;
    double factorial = 6227020800.0; /* of 13 */
    real sum = 1 / factorial + zero;
    UNROLLED for (int k = 13; k; k--) sum = sum * t + 1 / (factorial /= k);
    *out = (real)((bits)sum + ((bits)rounded << 52));
    for (int l = 0; l < LANES; l++)
        if (!(fabs((*x)[l]) < 700)) (*out)[l] = exp((*x)[l]);
}
#else
INLINE void exponential(real *out, const real *x) { *out = exp(*x); }
#endif

/* libm's hypot would tie a Linux binary to glibc 2.35 or later. */
static double hypotenuse(double a, double b)
{
    const double longer = a < b ? b : a, ratio = (a < b ? a : b) / longer;
    if (a == HUGE_VAL || b == HUGE_VAL) return HUGE_VAL;
    return a == 0 || b == 0 ? a + b : longer * sqrt(1 + ratio * ratio);
}

/* Each of these has the name of a NumPy function, and treats NaN as that does. */
#define MAP(name, arity, formula)                                                         \
    case OP_##name:                                                                       \
        for (int i = 0; i < size; i++) {                                                  \
            const int32_t *at = x + arity * i;                                            \
            EACH_LANE {                                                                   \
                const double a = LANE(r[at[0]]), b = LANE(r[at[arity / 2]]);              \
                const double c = LANE(r[at[arity - 1]]);                                  \
                LANE(out[i]) = ((void)b, (void)c, formula);                               \
            }                                                                             \
        }                                                                                 \
        break;

static void run(const int32_t *tape, size_t length, const double *numbers, real *r)
{
    for (const int32_t *step = tape, *next; step < tape + length; step = next) {
        const int32_t size = step[2], argument = step[3], count = step[4], *x = step + 5;
        real *out = r + step[1];
        next = x + count;
        switch ((enum operation)step[0]) {
        case OP_CONSTANT:
            for (int i = 0; i < size; i++) out[i] = numbers[argument + i] - zero;
            break;
        case OP_WIDE:
            for (int j = 0; j < WIDE; j += WIDE / PARTS)
                panel(out + j, r, x, count, numbers + argument + j, WIDE / PARTS, WIDE);
            break;
        case OP_NARROW:
            panel(out, r, x, count, numbers + argument, NARROW, NARROW);
            break;
        case OP_DOT:
            for (int i = 0; i < size; i++) out[i] = total(r, x + 2 * i * argument, argument, 2);
            break;
        case OP_SUM:
            for (int i = 0; i < size; i++) out[i] = total(r, x + i * argument, argument, 1);
            break;
        case OP_CHOLESKY: /* reads the load, then the matrix's first register */
        case OP_LU:
            for (int i = 0; i < size; i++) out[i] = r[x[i]];
            (step[0] == OP_LU ? lu : cholesky)(out, out + size, r + x[size], size);
            break;
        case OP_EIGEN: /* reads the first registers of A and M, and the shift; never in a batch */
#if LANES == 1
            eigen(out, r + x[0], r + x[1], r[x[2]], (size_t)size);
#endif
            break;
        case OP_REPEAT: /* reads new values, whether to go on, and the first of the old values */
            for (int l = 0; l < LANES; l++)
                if (LANE(r[x[size]]) != 0) next = tape + argument;
            for (int i = 0; i < size; i++) out[i] = r[x[i]];
            for (int i = 0; next < step && i < size; i++) r[x[size + 1] + i] = out[i];
            break;
        case OP_EXP:
            for (int i = 0; i < size; i++) exponential(out + i, r + x[i]);
            break;
        MAP(POSITIVE, 1, a)
        MAP(NEGATIVE, 1, -a)
        MAP(ABSOLUTE, 1, fabs(a))
        MAP(SIGN, 1, a > 0 ? 1 : a < 0 ? -1 : a == 0 ? 0 : a)
        MAP(FLOOR, 1, floor(a))
        MAP(CEIL, 1, ceil(a))
        MAP(SQRT, 1, sqrt(a))
        MAP(LOG, 1, log(a))
        MAP(LOG10, 1, log10(a))
        MAP(SIN, 1, sin(a))
        MAP(COS, 1, cos(a))
        MAP(TAN, 1, tan(a))
        MAP(ARCSIN, 1, asin(a))
        MAP(ARCCOS, 1, acos(a))
        MAP(ARCTAN, 1, atan(a))
        MAP(SINH, 1, sinh(a))
        MAP(COSH, 1, cosh(a))
        MAP(TANH, 1, tanh(a))
        MAP(NDTR, 1, erfc(-a * 0.70710678118654752440) / 2)
        MAP(ISNAN, 1, a != a ? 1.0 : 0.0)
        MAP(ISFINITE, 1, fabs(a) < HUGE_VAL ? 1.0 : 0.0)
        MAP(LOGICAL_NOT, 1, a == 0 ? 1.0 : 0.0)
        MAP(ADD, 2, a + b)
        MAP(SUBTRACT, 2, a - b)
        MAP(MULTIPLY, 2, a * b)
        MAP(DIVIDE, 2, a / b)
        MAP(POWER, 2, pow(a, b))
        MAP(ARCTAN2, 2, atan2(a, b))
        MAP(HYPOT, 2, hypotenuse(fabs(a), fabs(b)))
        MAP(MINIMUM, 2, (a < b) | (a != a) ? a : b)
        MAP(MAXIMUM, 2, (a > b) | (a != a) ? a : b)
        MAP(FMIN, 2, (a < b) | (b != b) ? a : b)
        MAP(FMAX, 2, (a > b) | (b != b) ? a : b)
        MAP(LESS, 2, a < b ? 1.0 : 0.0)
        MAP(LESS_EQUAL, 2, a <= b ? 1.0 : 0.0)
        MAP(GREATER, 2, a > b ? 1.0 : 0.0)
        MAP(GREATER_EQUAL, 2, a >= b ? 1.0 : 0.0)
        MAP(EQUAL, 2, a == b ? 1.0 : 0.0)
        MAP(NOT_EQUAL, 2, a != b ? 1.0 : 0.0)
        MAP(LOGICAL_AND, 2, (a != 0) & (b != 0) ? 1.0 : 0.0)
        MAP(LOGICAL_OR, 2, (a != 0) | (b != 0) ? 1.0 : 0.0)
        MAP(WHERE, 3, a != 0 ? b : c)
        }
    }
}
