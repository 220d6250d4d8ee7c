/* A branch model predictive controller. It needs only libm, uses no heap, and keeps all its state in a workspace. */
#ifndef ${PREFIX}_H_INCLUDED
#define ${PREFIX}_H_INCLUDED

#ifdef __cplusplus
extern "C" {
#endif

typedef $real ${prefix}_real;

#define ${PREFIX}_NX $nx
#define ${PREFIX}_NU $nu
#define ${PREFIX}_N_NODES $n_nodes

/* The parameters of a step are a row of this many for each node. Each parameter starts at its own place in a row. */
#define ${PREFIX}_N_PARAMS $n_params
$param_places
#define ${PREFIX}_WORKSPACE_BYTES $n_bytes

/* One controller. It holds no pointer, so it may be copied. Each thread needs its own. */
typedef struct {
  union {
    double doubles[${PREFIX}_WORKSPACE_BYTES / sizeof(double)];
    float floats[${PREFIX}_WORKSPACE_BYTES / sizeof(float)];
  } memory;
} ${prefix}_workspace;

typedef enum {
$statuses
} ${prefix}_status;

typedef struct {
  ${prefix}_status status;
  int iterations;
  int fell_back; /* whether the input came from somewhere other than a good solve */
} ${prefix}_report;

/* Call it once, before the first step. */
void ${prefix}_init(${prefix}_workspace *workspace);

/* Forget the plan and the previous input. */
void ${prefix}_reset(${prefix}_workspace *workspace);

/* Fill all the rows of parameters with the problem's defaults. */
void ${prefix}_default_params(${prefix}_real *params);

/* The next step starts from this guess, not from its own. x and u each have a row for every node. */
void ${prefix}_guess(${prefix}_workspace *workspace, const ${prefix}_real *x, const ${prefix}_real *u);

/* From the measured state x to the input u, which is always finite and within its hard bounds.
 * With params NULL, every node has the defaults. */
${prefix}_report ${prefix}_step(${prefix}_workspace *workspace, const ${prefix}_real *x, const ${prefix}_real *params, ${prefix}_real *u);

#ifdef __cplusplus
}
#endif

#endif
