// Heston by Euler's scheme with full truncation, as people write it by hand when speed matters:
// xoshiro256++ (Blackman and Vigna) and a ziggurat of 256 layers (Marsaglia and Tsang).

#include <math.h>
#include <stdint.h>

enum { LAYERS = 256, TOGETHER = 8 };

typedef struct {
    uint64_t word[4];
    double edge[LAYERS + 1], height[LAYERS + 1];
} generator;

static inline uint64_t rotated(uint64_t x, int by) { return x << by | x >> (64 - by); }

static inline uint64_t next_word(generator *g) {
    uint64_t *s = g->word;
    const uint64_t result = rotated(s[0] + s[3], 23) + s[0], shifted = s[1] << 17;
    s[2] ^= s[0], s[3] ^= s[1], s[1] ^= s[2], s[0] ^= s[3];
    s[2] ^= shifted, s[3] = rotated(s[3], 45);
    return result;
}

static inline double uniform(generator *g) { return 1 - (double)(next_word(g) >> 11) * 0x1p-53; }

static inline double normal(generator *g) {
    for (;;) {
        const uint64_t word = next_word(g), layer = word % LAYERS;
        const double x = (double)((int64_t)word >> 11) * 0x1p-52 * g->edge[layer];
        if (__builtin_expect(fabs(x) < g->edge[layer + 1], 1)) return x;
        while (layer == 0) {  // the tail
            const double beyond = -log(uniform(g)) / g->edge[1];
            if (-2 * log(uniform(g)) > beyond * beyond) return copysign(g->edge[1] + beyond, x);
        }
        const double low = g->height[layer], high = g->height[layer + 1];
        if (low + uniform(g) * (high - low) < exp(-x * x / 2)) return x;
    }
}

static void start(generator *g, uint64_t seed) {
    const double tail = 3.6541528853610088, area = 0.00492867323399;  // of each layer
    for (int k = 0; k < 4; k++) g->word[k] = (seed + 1 + k) * 0x9E3779B97F4A7C15u;
    g->edge[0] = area / exp(-tail * tail / 2), g->edge[1] = tail, g->edge[LAYERS] = 0;
    for (int k = 1; k + 1 < LAYERS; k++)
        g->edge[k + 1] = sqrt(-2 * log(area / g->edge[k] + exp(-g->edge[k] * g->edge[k] / 2)));
    for (int k = 0; k <= LAYERS; k++) g->height[k] = exp(-g->edge[k] * g->edge[k] / 2);
}

// Fills the prices at T = 1, and steps so many paths `together`.
static inline void euler(double *prices, int paths, int steps, uint64_t seed, int together) {
    const double r = 0.02, kappa = 2, theta = 0.04, xi = 0.3, rho = -0.7;
    const double h = 1.0 / steps, apart = sqrt(1 - rho * rho);
    generator g;
    start(&g, seed);
    for (int path = 0; path < paths; path += together) {
        double x[TOGETHER] = {0}, v[TOGETHER], z[2 * TOGETHER];
        for (int j = 0; j < together; j++) v[j] = 0.04;
        for (int k = 0; k < steps; k++) {
            for (int j = 0; j < 2 * together; j++) z[j] = normal(&g);
            for (int j = 0; j < together; j++) {
                const double w = v[j] > 0 ? v[j] : 0, size = sqrt(w * h);
                x[j] += (r - w / 2) * h + size * z[j];
                v[j] += kappa * (theta - w) * h + xi * size * (rho * z[j] + apart * z[together + j]);
            }
        }
        for (int j = 0; j < together; j++) prices[path + j] = 100 * exp(x[j]);
    }
}

void path_by_path(double *prices, int paths, int steps, uint64_t seed) {
    euler(prices, paths, steps, seed, 1);
}

void eight_paths_at_once(double *prices, int paths, int steps, uint64_t seed) {
    euler(prices, paths, steps, seed, TOGETHER);
}
