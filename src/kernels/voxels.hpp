// A rank's block of voxels as a weighted graph, whose edges run along the axes.
//
// With a diagonal diffusion, P1 elements on the Kuhn mesh couple only such neighbours. Their nodes are the voxels'
// corners, one for each group of voxels round a point that faces connect. Cell-centred volumes have a node in each
// voxel instead, and a resistor across each face.
#pragma once
#include <array>
#include <vector>

#include "graph.hpp"

// The table `voxel_groups` of mesh/image/block.py, by the code of the open voxels round a point.
struct Groups {
  uint8_t of[8][256], count[256];
};

using Place = std::ptrdiff_t;  // in the padded block
using Index = std::array<int, 3>;

// A node's edges to the next point along each axis. A missing one is a loop of no weight, so no loop has to test it.
struct Star {
  int32_t tail, heads[3];
  Lanes weights;
  Place place;
  Index at;
  bool is_first;  // of the stars of its node
};

// `materials` has one more layer before the block and two after it. An axis without them is one voxel thick, or is
// not there, and its edges are loops. The nodes in the next layer along each axis are ghosts, and are numbered last.
class Layout {
 public:
  enum Nodes { CORNERS, LINKED_CENTRES, ALL_CENTRES };
  static constexpr int PADDING = 3;

  int32_t count() const { return starts_[0]; }
  int32_t ghost_start(int axis) const { return starts_[axis]; }  // the end of the last for axis 3
  int32_t with_ghosts() const { return starts_[3]; }
  Index sides() const { return side_; }
  bool is_thin(int axis) const { return !stride_[axis]; }
  Place stride(int axis) const { return stride_[axis]; }
  int material(Place p) const { return materials_[p]; }
  bool is_open(Place p) const { return conductances(p)[0] > 0; }
  const Lanes& conductances(Place p) const { return conductances_[materials_[p]]; }
  int nodes_at(Place p) const { return groups_->count[codes_[p]]; }
  int32_t first(Place p) const { return first_[p]; }

  Index layer_start(int axis, int k) const { return {axis == 0 ? k : 0, axis == 1 ? k : 0, axis == 2 ? k : 0}; }
  Index layer_end(int axis, int k) const {
    Index end = side_;
    return end[axis] = k + 1, end;
  }

  // Calls visit(place, index) for each point, x fastest, and after_line() at the end of each line along x.
  template <class Visit, class AfterLine>
  void for_each_point(Index start, Index end, Visit visit, AfterLine after_line) const {
    for (int z = start[2]; z < end[2]; ++z)
      for (int y = start[1]; y < end[1]; ++y) {
        Place p = origin_ + start[0] * stride_[0] + y * stride_[1] + z * stride_[2];
        for (int x = start[0]; x < end[0]; ++x, ++p) visit(p, Index{x, y, z});
        after_line();
      }
  }
  template <class Visit>
  void for_each_point(Visit visit) const {
    for_each_point({0, 0, 0}, side_, visit, [] {});
  }

  // Calls visit(star) for each node from `start` on, and perhaps again with more of its edges.
  template <class Visit, class AfterLine>
  void for_each_star(Index start, Visit visit, AfterLine after_line) const {
    const Layout own = *this;  // a copy that no store can change, so it stays in registers
    if (nodes_ == CORNERS)
      own.for_each_point(start, side_, [&](Place p, Index at) { own.corner_stars(p, at, visit); }, after_line);
    else
      own.for_each_point(start, side_, [&](Place p, Index at) { own.centre_star(p, at, visit); }, after_line);
  }
  template <class Visit>
  void for_each_star(Visit visit, Index start = {}) const {
    for_each_star(start, visit, [] {});
  }

 protected:
  Place voxel(Place point, int corner) const {
    return point - (corner & 1) * stride_[0] - (corner >> 1 & 1) * stride_[1] - (corner >> 2) * stride_[2];
  }

  // Numbers the nodes in a box of points from `next` on, and returns the next free number.
  int64_t number(Index start, Index end, int64_t next) const {
    const Layout own = *this;
    const auto enter = [&](Place p, int code) {
      own.codes_[p] = uint8_t(code), own.first_[p] = int32_t(next), next += own.groups_->count[code];
    };
    const auto centre = [&](Place p, Index) {
      bool linked = own.nodes_ == ALL_CENTRES;
      FOR(a, 3) linked |= (own.stride_[a] > 0) & (own.is_open(p - own.stride_[a]) | own.is_open(p + own.stride_[a]));
      enter(p, linked & own.is_open(p));
    };
    const auto ahead = [&](Place p) {  // the four voxels that begin at this x
      int code = 0;
      FOR(k, 4) code |= own.is_open(own.voxel(p, 2 * k)) << 2 * k;
      return code;
    };
    int last = 0;
    const auto corner = [&](Place p, Index at) {
      const int behind = at[0] == start[0] ? ahead(p - own.stride_[0]) : last;
      enter(p, (last = ahead(p)) | behind << 1);
    };
    nodes_ == CORNERS ? own.for_each_point(start, end, corner, [] {}) : own.for_each_point(start, end, centre, [] {});
    return next;
  }

  template <class Visit>
  void centre_star(Place p, Index at, Visit& visit) const {
    if (!codes_[p]) return;
    Star star{first_[p], {}, {}, p, at, true};
    Lanes there = splat(1);
    FOR(a, 3) {
      const int32_t head = first_[p + stride_[a]];
      there[a] = conductances(p + stride_[a])[a], star.heads[a] = is_open(p + stride_[a]) ? head : star.tail;
    }
    star.weights = 2 * conductances(p) * there / (conductances(p) + there);
    visit(star);
  }

  template <class Visit>
  void corner_stars(Place p, Index at, Visit& visit) const {
    // The share of a voxel's simplices that have the edge which leaves each of its corners along each axis.
    constexpr double T = 1.0 / 3, S = 1.0 / 6;
    constexpr Lanes SHARES[7] = {{T, T, T}, {0, S, S}, {S, 0, S}, {0, 0, T}, {S, S, 0}, {0, T, 0}, {T, 0, 0}};
    constexpr int AHEAD[3] = {0x55, 0x33, 0x0F};  // the voxels round each edge
    const int code = codes_[p];
    if (!code) return;
    const int32_t first = first_[p];
    int counts = groups_->count[code];
    FOR(a, 3) counts |= groups_->count[codes_[p + stride_[a]]];
    if (counts == 1) {
      Star star{first, {}, {}, p, at, true};
      FOR(c, 7) star.weights += SHARES[c] * conductances(voxel(p, c));
      FOR(a, 3) star.heads[a] = first + (-((code & AHEAD[a]) != 0) & (first_[p + stride_[a]] - first));
      return visit(star);
    }
    for (int32_t tail = first; tail < first + groups_->count[code]; ++tail)
      visit(Star{tail, {tail, tail, tail}, {}, p, at, true});
    for (int left = code & 0x7F; left; left &= left - 1) {
      const int c = __builtin_ctz(left);
      Star star{first + groups_->of[c][code], {}, SHARES[c] * conductances(voxel(p, c)), p, at, false};
      FOR(a, 3) {
        const Place next = p + stride_[a];
        star.heads[a] = c >> a & 1 ? star.tail : first_[next] + groups_->of[c | 1 << a][codes_[next]];
      }
      visit(star);
    }
  }

  Nodes nodes_;
  const Groups* groups_;
  const uint16_t* materials_;
  const Lanes* conductances_;
  Index side_;
  Place stride_[3], origin_ = 0;
  uint8_t* codes_;
  int32_t* first_;
  int32_t starts_[4];
};

// A layout with its memory. `conductances` is by material and axis, and 0 in solid and in the last lane.
class Voxels : public Layout {
 public:
  Voxels(Nodes nodes, const Groups& groups, const uint16_t* materials, Index shape, const Lanes* conductances) {
    nodes_ = nodes, groups_ = &groups, materials_ = materials, conductances_ = conductances;
    Place size = 1;
    for (int a = 0; a < 3; ++a) {
      stride_[a] = shape[a] > 1 ? size : 0, side_[a] = shape[a] > 1 ? shape[a] - PADDING : 1;
      origin_ += stride_[a], size *= shape[a];
    }
    kept_codes_ = Buffer<uint8_t>(size), kept_first_ = Buffer<int32_t>(size);
    codes_ = kept_codes_.data(), first_ = kept_first_.data();
    int64_t next = number({0, 0, 0}, side_, 0);
    starts_[0] = int32_t(next);
    for (int a = 0; a < 3; ++a) {
      if (stride_[a]) next = number(layer_start(a, side_[a]), layer_end(a, side_[a]), next);
      starts_[a + 1] = int32_t(next);
    }
    if (next > INT32_MAX) throw std::bad_alloc();
  }

 private:
  Buffer<uint8_t> kept_codes_;
  Buffer<int32_t> kept_first_;
};

using Stages = std::array<const uint8_t*, 3>;  // by axis: that of the edges which leave each layer

// Values at the owned nodes and at the ghosts.
template <class V>
struct WithGhosts {
  V *owned, *ghosts;
  int32_t count;
  V& operator[](int32_t node) const { return node < count ? owned[node] : ghosts[node - count]; }
};

// What drives the current along an edge, in each lane: the mean gradient, less the mean of its two voxels' `losses`.
// Those may be null, and are otherwise by place and axis.
inline Lanes drive(const Voxels& voxels, const Lanes* losses, Place p, int axis) {
  const Lanes gradient{double(axis == 0), double(axis == 1), double(axis == 2), 0};
  return losses ? gradient - (losses[3 * p + axis] + losses[3 * (p + voxels.stride(axis)) + axis]) / 2 : gradient;
}

// Gives `graph` the edges among the owned nodes.
template <class Graph>
void fill_graph(const Voxels& voxels, Stages stages, Graph& graph) {
  dispatch([&, stages, count = voxels.count()] {
    voxels.for_each_star([&](const Star& star) {
      std::array<Edge, 3> edges;
      FOR(a, 3)
        edges[a] = {star.tail, star.heads[a] < count ? star.heads[a] : star.tail, star.weights[a],
                    stages[a][star.at[a]]};
      if (star.is_first) return graph.start(edges);
      FOR(a, 3) graph.add(edges[a], a);
    });
  });
}

// The edges to the ghosts along one axis.
inline std::vector<Edge> crossing_edges(const Voxels& voxels, Stages stages, int axis) {
  std::vector<Edge> edges;
  const auto keep = [&](const Star& star) {
    if (star.heads[axis] >= voxels.count())
      edges.push_back({star.tail, star.heads[axis], star.weights[axis], stages[axis][star.at[axis]]});
  };
  voxels.for_each_star(keep, voxels.layer_start(axis, voxels.sides()[axis] - 1));
  return edges;
}

// Adds the net outflow of each node for the potentials x, and returns the energies of the pairs of lanes. Both come
// from the voxels themselves and in double precision, whatever the solver has used. No x means zero.
template <class T>
std::array<std::array<double, 3>, 3> balance(const Voxels& voxels, const Lanes* losses,
                                             WithGhosts<const typename Simd<T>::type> x,
                                             WithGhosts<typename Simd<T>::type> outflow) {
  std::array<std::array<double, 3>, 3> energies{};
  dispatch([&, losses, x, outflow] {
    Lanes squares{}, products{};  // of each lane with itself, and with the next of the three
    const auto conduct = [&](const Star& star) {
      const Lanes here = x.owned ? widened(x.owned[star.tail]) : Lanes{};
      Lanes leaving{};
      FOR(a, 3) {
        Lanes drop = drive(voxels, losses, star.place, a);
        if (x.owned) drop += widened(x[star.heads[a]]) - here;
        const Lanes current = star.weights[a] * drop;
        squares += current * drop, products += current * Lanes{drop[1], drop[2], drop[0], drop[3]};
        if (!voxels.is_thin(a)) leaving += current, outflow[star.heads[a]] -= narrowed<T>(current);
      }
      outflow.owned[star.tail] += narrowed<T>(leaving);
    };
    voxels.for_each_star({}, conduct, [&] {  // short sums lose fewer digits
      FOR(j, 3) energies[j][j] += squares[j], energies[(j + 1) % 3][j] = energies[j][(j + 1) % 3] += products[j];
      squares = products = Lanes{};
    });
  });
  return energies;
}

// Labels the connected pieces of the corners and the ghosts, and returns the number of voxels in each.
inline std::vector<int64_t> find_pieces(const Voxels& voxels, int32_t* labels) {
  DisjointSets sets(labels, voxels.with_ghosts());
  dispatch([&] { voxels.for_each_star([&](const Star& star) { sets.join_all(star.tail, star.heads); }); });
  std::vector<int64_t> volumes(sets.number());
  voxels.for_each_point([&](Place p, Index) {
    if (voxels.is_open(p)) ++volumes[labels[voxels.first(p)]];  // its first corner is in the first group
  });
  return volumes;
}
