// A weighted graph Laplacian: one level of aggregation multigrid, with a direction of the mean gradient in each lane.
#pragma once
#include <algorithm>
#include <array>
#include <vector>

#include "lanes.hpp"
#include "storage.hpp"

using Singles = float __attribute__((vector_size(4 * LANES), aligned(4)));

template <class T>
struct Simd {
  using type = Lanes;
};
template <>
struct Simd<float> {
  using type = Singles;
};

inline Lanes widened(Lanes a) { return a; }
inline Lanes widened(Singles a) { return Lanes{a[0], a[1], a[2], a[3]}; }
template <class T>
typename Simd<T>::type narrowed(Lanes a) {
  return __builtin_convertvector(a, typename Simd<T>::type);
}

// `stage` is the step of the coarsening from which its two ends lie in one block.
struct Edge {
  int32_t tail, head;
  double weight;
  uint8_t stage;
};

// Electrodes make the diagonal differ between the lanes. They never act on the last lane.
template <class T, bool ELECTRODES>
class Graph {
 public:
  using V = typename Simd<T>::type;
  static constexpr int SLOTS = 3;

  // The edges to other ranks. `swap` sends `mine` and fills `theirs`, which have the values at their two ends.
  template <class Swap>
  struct Halo {
    V* mine;
    const V* theirs;
    Swap swap;
  };

  explicit Graph(int32_t count) : count_(count), rows_(count), stages_(count) {}
  int32_t count() const { return count_; }
  size_t border_size() const { return border_.size(); }
  int32_t aggregate_count() const { return aggregates_; }
  int32_t parent(int32_t node) const { return rows_[node].parent; }

  // Building. Each node is cleared or started before it gets further edges. Loops are dropped.

  void clear(int32_t node) { rows_[node] = {{node, node, node}, 0, {}, {}}, stages_[node] = {NEVER, NEVER, NEVER}; }

  // With edges from one tail to later heads.
  void start(const std::array<Edge, SLOTS>& edges) {
    const int32_t node = edges[0].tail;
    Row& row = rows_[node];
    auto& stages = stages_[node];
    row.parent = 0, std::fill_n(row.inverse, DIAGONALS, 0);
    FOR(k, SLOTS) {
      const bool proper = edges[k].head != node;
      row.heads[k] = edges[k].head, row.weights[k] = T(proper) * T(edges[k].weight);
      stages[k] = edges[k].stage | (proper - 1);
    }
  }

  // Parallel edges become one.
  void add(Edge edge, int slot = 0) {
    if (edge.tail == edge.head) return;
    if (edge.head < edge.tail) std::swap(edge.tail, edge.head);
    Row& row = rows_[edge.tail];
    if (row.heads[slot] != edge.head) {
      int chosen = row.heads[slot] == edge.tail ? slot : -1;
      FOR(k, SLOTS) chosen = row.heads[k] == edge.head || (chosen < 0 && row.heads[k] == edge.tail) ? k : chosen;
      if (chosen < 0) return spills_.push_back(edge);
      slot = chosen;
    }
    row.heads[slot] = edge.head, row.weights[slot] += T(edge.weight);
    stages_[edge.tail][slot] = std::min(stages_[edge.tail][slot], edge.stage);
  }

  void add_border(int32_t node, T weight) { border_.push_back({node, weight}); }
  void add_ground(int32_t node, int lane, T weight) { grounds_.push_back({node, lane, weight}); }

  // After the last edge.
  void finish() {
    merge_spills();
    const auto raise = [&](int32_t node, T weight) {
      FOR(lane, DIAGONALS) rows_[node].inverse[lane] += weight;
    };
    for (const Edge& edge : spills_) raise(edge.tail, T(edge.weight)), raise(edge.head, T(edge.weight));
    for (const End& end : border_) raise(end.node, end.weight);
    if constexpr (ELECTRODES)
      for (const Ground& ground : grounds_) rows_[ground.node].inverse[ground.lane] += ground.weight;
    dispatch([&] {
      for (int32_t i = 0; i < count_; ++i) {
        Row& row = rows_[i];
        const T own = row.weights[0] + row.weights[1] + row.weights[2];
        FOR(k, SLOTS) raise(row.heads[k], row.weights[k]);
        FOR(lane, DIAGONALS) {
          const T diagonal = row.inverse[lane] + own;
          row.inverse[lane] = diagonal > 0 ? 1 / diagonal : 0;
        }
      }
    });
  }

  // After `finish`: the value of this node stays as it is.
  void hold(int32_t node, int lane) { rows_[node].inverse[lane % DIAGONALS] = 0; }

  template <class Visit>
  void for_each_edge(Visit visit) const {
    for (int32_t i = 0; i < count_; ++i)
      FOR(k, SLOTS)
        if (rows_[i].heads[k] != i) visit(Edge{i, rows_[i].heads[k], rows_[i].weights[k], stages_[i][k]}, k);
    for (const Edge& edge : spills_) visit(edge, 0);
  }

  // Coarsening.

  // Joins the ends of the edges that lie within the blocks of `stage`, and that have a share of at least `strong` in
  // the diagonal of both. Nodes without edges need no correction, and go to aggregate 0. Returns how many there are.
  int32_t aggregate(int stage, double strong) {
    Buffer<int32_t> labels(count_);
    DisjointSets sets(labels.data(), count_);
    std::vector<uint8_t> joined(count_);
    std::vector<Edge> weak;
    const auto share = [&](int32_t node, double weight) {  // in the lane where an electrode adds the most
      T least = rows_[node].inverse[DIAGONALS - 1];
      FOR(lane, DIAGONALS - 1)
        least = rows_[node].inverse[lane] > 0 ? std::min(least, rows_[node].inverse[lane]) : least;
      return weight * least;
    };
    const auto join = [&](int32_t tail, int32_t head) { sets.join(tail, head), joined[tail] = joined[head] = 1; };
    const auto consider = [&](int32_t tail, int32_t head, double weight) {
      if (std::min(share(tail, weight), share(head, weight)) >= strong) return join(tail, head);
      if (std::max(share(tail, weight), share(head, weight)) >= LEANING) weak.push_back({tail, head, weight, 0});
    };
    for (int32_t i = 0; i < count_; ++i)
      FOR(k, SLOTS)
        if (stages_[i][k] <= stage) consider(i, rows_[i].heads[k], rows_[i].weights[k]);
    for (const Edge& edge : spills_)
      if (edge.stage <= stage) consider(edge.tail, edge.head, edge.weight);
    // A poor conductor that is left alone follows one good neighbour, and so never bridges two.
    const auto leans = [&](int32_t node, double weight) { return !joined[node] && share(node, weight) >= LEANING; };
    for (const Edge& edge : weak)
      if (leans(edge.tail, edge.weight) || leans(edge.head, edge.weight)) join(edge.tail, edge.head);
    aggregates_ = sets.number(1, [&](int32_t node) { return !joined[node] && share(node, 1) == 0; });
    for (int32_t i = 0; i < count_; ++i) rows_[i].parent = labels[i];
    return aggregates_;
  }

  // The edges between the aggregates. It is not yet finished.
  Graph coarsened() const {
    Graph coarse(aggregates_);
    for (int32_t i = 0; i < aggregates_; ++i) coarse.clear(i);
    for_each_edge([&](const Edge& edge, int slot) {
      coarse.add({parent(edge.tail), parent(edge.head), edge.weight, edge.stage}, slot);
    });
    return coarse;
  }

  void restrict(const V* fine, V* coarse) const {
    std::fill_n(coarse, aggregates_, V{});
    for (int32_t i = 0; i < count_; ++i) coarse[parent(i)] += if_free(i, fine[i]);
  }
  void prolong(const V* coarse, V* fine) const {
    for (int32_t i = 0; i < count_; ++i) fine[i] += if_free(i, coarse[parent(i)]);
  }

  // Sweeps. Each stands for several operations on vectors, since memory is what limits them.

  // Σ r²/diagonal.
  Lanes square(const V* r) const {
    Lanes sum{};
    dispatch([&] {
      for (int32_t i = 0; i < count_; ++i) sum += widened(r[i] * r[i] * inverse(i));
    });
    return sum;
  }

  // Gauss-Seidel for Ky = b from zero, last node first. `coarse` gets the sums of the residual over the aggregates.
  template <class Swap>
  void presmooth(const V* b, V* y, V* coarse, Halo<Swap> halo) const {
    descend([b](int32_t i) { return b[i]; }, y, coarse, halo);
  }

  // The same for b = r, after x += αp and r −= αy. Returns `square(r)`.
  template <class Swap>
  Lanes advance(V alpha, const V* p, V* x, V* r, V* y, V* coarse, Halo<Swap> halo) const {
    return descend([=](int32_t i) { return x[i] += alpha * p[i], r[i] -= alpha * y[i]; }, y, coarse, halo);
  }

  // Adds `boost` times the coarse correction to the y of `presmooth`, and sweeps the other way. Returns b·y.
  template <class Swap>
  Lanes postsmooth(const V* b, V* y, const V* coarse, T boost, Halo<Swap> halo) const {
    const auto correction = [=](int32_t node) { return if_free(node, coarse[parent(node)]); };
    exchange(halo, [&](int32_t node) { return y[node] + boost * correction(node); },
             [&](const End& end, V, V theirs) { y[end.node] += end.weight * inverse(end.node) * theirs; });
    Lanes product{};
    dispatch([&] {
      Lanes sum{};
      const Edge* spill = spills_.data();
      const Edge* const last = spill + spills_.size();
      for (int32_t i = 0, n = count_; i < n; ++i) {
        // y already solves this row for the old values of the later nodes, and has what the earlier ones have sent.
        const Row row = rows_[i];
        V pull{};
        FOR(k, SLOTS) pull += row.weights[k] * correction(row.heads[k]);
        for (const Edge* e = spill; e != last && e->tail == i; ++e) pull += T(e->weight) * correction(e->head);
        const V value = y[i] + boost * inverse(i) * pull;
        FOR(k, SLOTS) y[row.heads[k]] += row.weights[k] * inverse(row.heads[k]) * value;
        for (; spill != last && spill->tail == i; ++spill)
          y[spill->head] += T(spill->weight) * inverse(spill->head) * value;
        y[i] = value;
        sum += widened(b[i] * value);
      }
      product = sum;
    });
    return product;
  }

  // p = z + βp, and then z = Kp. Returns p·Kp, as a sum of squares.
  template <class Swap>
  Lanes multiply(V beta, V* p, V* z, Halo<Swap> halo) const {
    Lanes energy{};
    dispatch([&] {
      Lanes sum{};
      const Edge* const first = spills_.data();
      const Edge* spill = first + spills_.size();
      for (int32_t i = count_; i-- > 0;) {
        const Row row = rows_[i];
        const V value = p[i] = z[i] + beta * p[i];
        V outflow{}, heat{};
        const auto conduct = [&](int32_t head, T weight) {
          const V drop = value - p[head], current = weight * drop;
          outflow += current, heat += current * drop, z[head] -= current;
        };
        FOR(k, SLOTS) conduct(row.heads[k], row.weights[k]);
        for (; spill != first && spill[-1].tail == i; --spill) conduct(spill[-1].head, T(spill[-1].weight));
        z[i] = outflow;
        sum += widened(heat);
      }
      energy = sum;
    });
    exchange(halo, [&](int32_t node) { return p[node]; }, [&](const End& end, V mine, V theirs) {
      const V current = end.weight * (mine - theirs);
      z[end.node] += current, energy += widened(current * (mine - theirs)) / 2;
    });
    for (const Ground& ground : grounds_) {
      const T value = p[ground.node][ground.lane];
      z[ground.node][ground.lane] += ground.weight * value, energy[ground.lane] += ground.weight * value * value;
    }
    return energy;
  }

 private:
  static constexpr int DIAGONALS = ELECTRODES ? LANES : 1;
  static constexpr uint8_t NEVER = 255;
  static constexpr double LEANING = 0.1;

  // Each edge is stored once, with the earlier node. An empty slot points at its own node, so no loop has to test it.
  struct Row {
    int32_t heads[SLOTS], parent;
    T weights[SLOTS], inverse[DIAGONALS];  // of the diagonal; 0 where the value is held or arbitrary
  };
  struct End {
    int32_t node;
    T weight;
  };
  struct Ground {
    int32_t node, lane;
    T weight;
  };

  auto inverse(int32_t node) const {
    if constexpr (ELECTRODES) {
      V values;
      std::memcpy(&values, rows_[node].inverse, sizeof values);
      return values;
    } else {
      return rows_[node].inverse[0];
    }
  }
  V if_free(int32_t node, V values) const {
    if constexpr (ELECTRODES) return inverse(node) > 0 ? values : V{};
    return values;
  }

  template <class Swap, class Value, class Use>
  void exchange(Halo<Swap>& halo, Value value, Use use) const {
    if (border_.empty()) return;
    for (size_t e = 0; e < border_.size(); ++e) halo.mine[e] = value(border_[e].node);
    halo.swap();
    for (size_t e = 0; e < border_.size(); ++e) use(border_[e], halo.mine[e], halo.theirs[e]);
  }

  template <class Load, class Swap>
  Lanes descend(Load load, V* y, V* coarse, Halo<Swap>& halo) const {
    std::fill_n(coarse, aggregates_, V{});
    const auto leave = [=](int32_t node, V residual) { coarse[parent(node)] += if_free(node, residual); };
    Lanes square{};
    dispatch([&] {
      Lanes sum{};
      const Edge* const first = spills_.data();
      const Edge* spill = first + spills_.size();
      for (int32_t i = count_; i-- > 0;) {
        const Row row = rows_[i];
        V value = load(i);
        sum += widened(value * value * inverse(i));
        for (const Edge* e = spill; e != first && e[-1].tail == i; --e) value += T(e[-1].weight) * y[e[-1].head];
        FOR(k, SLOTS) value += row.weights[SLOTS - 1 - k] * y[row.heads[SLOTS - 1 - k]];  // the newest value last
        y[i] = value *= inverse(i);
        // The rows of the later nodes were solved with a zero here, so this is all of their residual.
        FOR(k, SLOTS) leave(row.heads[k], row.weights[k] * value);
        for (; spill != first && spill[-1].tail == i; --spill) leave(spill[-1].head, T(spill[-1].weight) * value);
      }
      square = sum;
    });
    exchange(halo, [&](int32_t node) { return y[node]; },
             [&](const End& end, V, V theirs) { leave(end.node, end.weight * theirs); });
    return square;
  }

  void merge_spills() {
    std::sort(spills_.begin(), spills_.end(),
              [](const Edge& a, const Edge& b) { return a.tail != b.tail ? a.tail < b.tail : a.head < b.head; });
    size_t kept = 0;
    for (const Edge& edge : spills_) {
      Edge* before = kept ? &spills_[kept - 1] : nullptr;
      if (before && before->tail == edge.tail && before->head == edge.head)
        before->weight += edge.weight, before->stage = std::min(before->stage, edge.stage);
      else
        spills_[kept++] = edge;
    }
    spills_.resize(kept);
    spills_.shrink_to_fit();
  }

  int32_t count_, aggregates_ = 0;
  Buffer<Row> rows_;
  Buffer<std::array<uint8_t, SLOTS>> stages_;
  std::vector<Edge> spills_;  // those that found no slot, by tail
  std::vector<End> border_;
  std::vector<Ground> grounds_;
};
