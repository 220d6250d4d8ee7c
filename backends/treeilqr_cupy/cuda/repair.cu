// Raise the eigenvalues of each node's Hessian, with a block per node and Jacobi rotations in parallel.

constexpr int MOST_SWEEPS = 20;
constexpr int SEATS = NZ + NZ % 2;

// A round-robin tournament: each round pairs every index with another. One beyond NZ means a bye.
__device__ inline int partner_of(int i, int round) {
  if (i == SEATS - 1) return round;
  return i == round ? SEATS - 1 : (2 * round - i + SEATS - 1) % (SEATS - 1);
}

// Every thread gives the same answer, so all leave the loop together.
__device__ bool is_coupled(const real* H, real floor) {
  real coupling = 0, size = 0;
  for (int i = 0; i < NZ; ++i) {
    size += fabs(H[i * NZ + i]);
    for (int j = 0; j < i; ++j) coupling += fabs(H[i * NZ + j]);
  }
  return coupling > maximum(EPSILON * size, floor / 64);
}

// Row i becomes own[i] times itself plus other[i] times its partner. With STRIDE 1, columns do.
template <int STRIDE>
__device__ void rotate(real* H, const real* own, const real* other, int round) {
  EACH(entry, NZ * NZ) {
    const int p = entry / NZ, q = partner_of(p, round), along = entry % NZ * (NZ / STRIDE);
    if (p < q && q < NZ) {
      const real a = H[p * STRIDE + along], b = H[q * STRIDE + along];
      H[p * STRIDE + along] = own[p] * a + other[p] * b;
      H[q * STRIDE + along] = own[p] * b - other[p] * a;
    }
  }
}

__device__ void repair(Index node, real* scratch, const real* share, Lqr lqr, double floor, double part) {
  real *H = scratch, *V = H + NZ * NZ, *own = V + NZ * NZ, *other = own + NZ;
  real *Q = lqr.Q + node * NX * NX, *R = lqr.R + node * NU * NU, *M = lqr.M + node * NU * NX;
  const real least = (real)floor * share[node];
  const auto stored = [&](int i, int j) -> real& {
    if (i < NX) return j < NX ? Q[i * NX + j] : M[(j - NX) * NX + i];
    return j < NX ? M[(i - NX) * NX + j] : R[(i - NX) * NU + j - NX];
  };
  EACH(entry, NZ * NZ) {
    H[entry] = stored(entry / NZ, entry % NZ);
    V[entry] = entry / NZ == entry % NZ;
  }
  __syncthreads();
  for (int sweep = 0; sweep < MOST_SWEEPS && is_coupled(H, least); ++sweep) {
    for (int round = 0; round < SEATS - 1; ++round) {
      EACH(p, NZ) {
        const int q = partner_of(p, round);
        if (p < q && q < NZ) {
          const real coupling = H[p * NZ + q], half_gap = (H[q * NZ + q] - H[p * NZ + p]) / 2;
          const real tangent = coupling == 0 ? 0 : coupling / (half_gap + copysign(hypot(half_gap, coupling), half_gap));
          own[p] = 1 / sqrt(1 + tangent * tangent);
          other[p] = -tangent * own[p];
        }
      }
      __syncthreads();
      rotate<NZ>(H, own, other, round);
      rotate<NZ>(V, own, other, round);
      __syncthreads();
      rotate<1>(H, own, other, round);
      __syncthreads();
    }
  }
  // The rows of V are the eigenvectors. M holds both off-diagonal blocks, so it is written once.
  multiply<NZ, NZ, NZ>(
      [&](int i, int k) { return V[k * NZ + i] * maximum(least - H[k * NZ + k], 0); },
      [&](int k, int j) { return V[k * NZ + j]; },
      [&](int i, int j, real deficit) {
        // Between the Hessian's blocks nothing clears the workspace, so no NaN may be left there.
        if ((i >= NX || j < NX) && is_finite(deficit)) stored(i, j) += (real)part * deficit;
      });
}
