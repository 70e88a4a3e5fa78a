/* The limit: epsilon-greedy Q-learning on a sparse MDP with a constant rate, and nothing else. */
#include <stdint.h>

static inline uint64_t next_bits(uint64_t *state) {
    uint64_t bits = (*state += 0x9E3779B97F4A7C15ULL);
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL;
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL;
    return bits ^ (bits >> 31);
}

static inline int least(const float *row, int actions) {
    int best = 0;
    float value = row[0];
    for (int action = 1; action < actions; action++) {
        best = row[action] < value ? action : best;
        value = row[action] < value ? row[action] : value;
    }
    return best;
}

void q_learning(float *q, const int32_t *first, const float *cumulative, const int32_t *next_state, const float *cost,
                int actions, float rate, float epsilon, float gamma, int64_t steps) {
    uint64_t seed = 1;
    int state = 0;
    for (int64_t step = 0; step < steps; step++) {
        uint64_t bits = next_bits(&seed);
        int explores = (bits >> 40) * 0x1p-24f < epsilon;
        int action = explores ? (int)(((bits & 0xFFFFFF) * actions) >> 24) : least(q + state * actions, actions);
        int row = state * actions + action, entry = first[row];
        float draw = (next_bits(&seed) >> 40) * 0x1p-24f;
        for (int place = first[row]; place < first[row + 1] - 1; place++)
            entry += cumulative[place] <= draw;
        state = next_state[entry];
        const float *ahead = q + state * actions;
        q[row] += rate * (cost[row] + gamma * ahead[least(ahead, actions)] - q[row]);
    }
}
