#include "$prefix.h"

#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The controller relies on infinities and NaN. Compile it without -ffast-math and -ffinite-math-only."
#endif

/* The solver stands twice: with vectors, for gcc 12 or clang on x86-64 with AVX2; and as plain C99. */
#if $has_vectors && defined(__AVX2__) && defined(__x86_64__) && defined(__has_builtin) && !defined(${PREFIX}_NO_VECTORS)
#if __has_builtin(__builtin_shufflevector)
#define WITH_VECTORS
#include <immintrin.h>
#endif
#endif

typedef intptr_t Index;
$search

#ifdef WITH_VECTORS
$wide
#else
$plain
#endif

void ${prefix}_init(${prefix}_workspace *workspace) { memset(workspace, 0, sizeof *workspace); }

void ${prefix}_reset(${prefix}_workspace *workspace) { ${prefix}_init(workspace); }

void ${prefix}_default_params(${prefix}_real *params) {
  static const ${prefix}_real row[] = {$defaults};
  for (Index node = 0; node < ${PREFIX}_N_NODES; node++) {
    for (Index place = 0; place < ${PREFIX}_N_PARAMS; place++) params[node * ${PREFIX}_N_PARAMS + place] = row[place];
  }
}

void ${prefix}_guess(${prefix}_workspace *workspace, const ${prefix}_real *x, const ${prefix}_real *u) {
  guess((Index)workspace, (${prefix}_real *)x, (${prefix}_real *)u);
}

${prefix}_report ${prefix}_step(${prefix}_workspace *workspace, const ${prefix}_real *x, const ${prefix}_real *params, ${prefix}_real *u) {
  double figures[3] = {0, 0, 0};
  ${prefix}_report report;
  control((Index)workspace, (${prefix}_real *)x, (${prefix}_real *)params, params != NULL, u, figures);
  report.status = (${prefix}_status)(int)figures[0];
  report.iterations = (int)figures[1];
  report.fell_back = (int)figures[2];
  return report;
}
