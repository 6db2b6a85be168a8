// A rank's block of voxels as a weighted graph, whose edges run along the axes.
//
// With a diagonal diffusion, P1 elements on the Kuhn mesh couple only such neighbours. Their nodes are the voxels'
// corners, one for each group of voxels round a point that faces connect. Cell-centred volumes have a node in each
// voxel instead, and a resistor across each face.
#pragma once
#include <array>
#include <vector>

#include "graph.hpp"

// Bit c of a code says that the voxel of which a point is corner c is open. Groups count from their least voxel.
struct Groups {
  uint8_t count[256] = {}, of[256][8] = {};

  constexpr Groups() {
    for (int code = 0; code < 256; ++code)
      for (int seed = 0, left = code; seed < 8; ++seed) {
        if (!(left >> seed & 1)) continue;
        int group = 1 << seed;
        for (int steps = 0; steps < 6; ++steps)
          group |= code & ((group & 0x55) << 1 | (group & 0xAA) >> 1 | (group & 0x33) << 2 | (group & 0xCC) >> 2 |
                           (group & 0x0F) << 4 | group >> 4);
        for (int voxel = 0; voxel < 8; ++voxel)
          if (group >> voxel & 1) of[code][voxel] = count[code];
        left &= ~group, ++count[code];
      }
  }
};
inline constexpr Groups GROUPS;

using Place = std::ptrdiff_t;  // in the padded block
using Index = std::array<int, 3>;

// `materials` has one more layer before the block and two after it. An axis without them is one voxel thick, or is
// not there, and its edges are loops. The nodes in the next layer along each axis are ghosts, and are numbered last.
class Voxels {
 public:
  enum Nodes { CORNERS, LINKED_CENTRES, ALL_CENTRES };
  static constexpr int PADDING = 3;

  // `conductances` is by material and axis, and 0 in solid.
  Voxels(Nodes nodes, const uint16_t* materials, Index shape, const double* conductances, int material_count)
      : nodes_(nodes), materials_(materials), conductances_(conductances), open_(material_count) {
    Place size = 1;
    for (int a = 0; a < 3; ++a) {
      stride_[a] = shape[a] > 1 ? size : 0, side_[a] = shape[a] > 1 ? shape[a] - PADDING : 1;
      origin_ += stride_[a], size *= shape[a];
    }
    for (int m = 0; m < material_count; ++m) open_[m] = conductances[3 * m] > 0;
    codes_ = Buffer<uint8_t>(size), first_ = Buffer<int32_t>(size);
    int64_t next = number({0, 0, 0}, side_, 0);
    starts_[0] = int32_t(next);
    for (int a = 0; a < 3; ++a) {
      if (stride_[a]) next = number(layer_start(a, side_[a]), layer_end(a, side_[a]), next);
      starts_[a + 1] = int32_t(next);
    }
    if (next > INT32_MAX) throw std::bad_alloc();
  }

  int32_t count() const { return starts_[0]; }
  int32_t ghost_start(int axis) const { return starts_[axis]; }  // the end of the last for axis 3
  int32_t with_ghosts() const { return starts_[3]; }
  Index sides() const { return side_; }
  size_t material_count() const { return open_.size(); }
  bool is_thin(int axis) const { return !stride_[axis]; }
  Place stride(int axis) const { return stride_[axis]; }
  int material(Place p) const { return materials_[p]; }
  bool is_open(Place p) const { return open_[materials_[p]]; }
  double conductance(Place p, int axis) const { return conductances_[3 * materials_[p] + axis]; }
  int nodes_at(Place p) const { return GROUPS.count[codes_[p]]; }
  int32_t first(Place p) const { return first_[p]; }
  // The node that an open voxel surely has to itself, or shares only with its cluster.
  int32_t node_of(Place p) const { return first_[p] + GROUPS.of[codes_[p]][0]; }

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

  // Calls node(number), and then edge(tail, axis, head, weight, place, index) for its edges to the next points, from
  // `start` on. One that is missing may come as a loop of no weight, which saves the processor from guessing.
  template <class Node, class Visit, class AfterLine>
  void for_each_edge(Index start, Node node, Visit edge, AfterLine after_line) const {
    if (nodes_ == CORNERS)
      for_each_point(start, side_, [&](Place p, Index at) { corner_edges(p, at, node, edge); }, after_line);
    else
      for_each_point(start, side_, [&](Place p, Index at) { face_edges(p, at, node, edge); }, after_line);
  }
  template <class Visit>
  void for_each_edge(Visit edge, Index start = {}) const {
    for_each_edge(start, [](int32_t) {}, edge, [] {});
  }

 private:
  Place voxel(Place point, int corner) const {
    return point - (corner & 1) * stride_[0] - (corner >> 1 & 1) * stride_[1] - (corner >> 2) * stride_[2];
  }

  int64_t number(Index start, Index end, int64_t next) {
    const auto numbered = [&](auto code_at) {
      for_each_point(start, end, [&](Place p, Index at) {
        const int code = code_at(p, at[0] == start[0]);
        codes_[p] = uint8_t(code), first_[p] = int32_t(next), next += GROUPS.count[code];
      }, [] {});
      return next;
    };
    if (nodes_ != CORNERS)
      return numbered([&](Place p, bool) {
        bool linked = nodes_ == ALL_CENTRES;
        FOR(a, 3) linked |= stride_[a] && (is_open(p - stride_[a]) | is_open(p + stride_[a]));
        return linked & is_open(p);
      });
    const auto ahead = [&](Place p) {  // the four voxels that begin at this x
      return is_open(p) | is_open(voxel(p, 2)) << 2 | is_open(voxel(p, 4)) << 4 | is_open(voxel(p, 6)) << 6;
    };
    int behind = 0;
    return numbered([&](Place p, bool starts_line) {
      const int before = starts_line ? ahead(p - stride_[0]) : behind;
      return (behind = ahead(p)) | before << 1;
    });
  }

  template <class Node, class Visit>
  void face_edges(Place p, Index at, Node& node, Visit& edge) const {
    if (!codes_[p]) return;
    const int32_t tail = first_[p];
    node(tail);
    FOR(a, 3) {
      const double here = conductance(p, a), there = conductance(p + stride_[a], a);
      const int32_t head = first_[p + stride_[a]];
      edge(tail, a, there > 0 ? head : tail, 2 * here * there / (here + there), p, at);
    }
  }

  template <class Node, class Visit>
  void corner_edges(Place p, Index at, Node& node, Visit& edge) const {
    const int code = codes_[p], groups = GROUPS.count[code];
    if (!code) return;
    const int32_t tail = first_[p];
    for (int group = 0; group < groups; ++group) node(tail + group);
    FOR(a, 3) {
      // Of the four voxels round an edge, two have it in two of their six simplices, and two in one.
      const int b = a == 0 ? 2 : 1, c = a == 2 ? 2 : 4, corners[4] = {0, b | c, b, c};
      double shares[4];
      FOR(k, 4) shares[k] = conductance(voxel(p, corners[k]), a);
      const int next = codes_[p + stride_[a]];
      const int32_t head = first_[p + stride_[a]];
      if ((groups | GROUPS.count[next]) == 1) {
        const double weight = (2 * (shares[0] + shares[1]) + (shares[2] + shares[3])) * (1.0 / 6);
        edge(tail, a, weight > 0 ? head : tail, weight, p, at);
        continue;
      }
      for (int k = 0; k < 4; ++k)
        if (shares[k] > 0)
          edge(tail + GROUPS.of[code][corners[k]], a, head + GROUPS.of[next][corners[k] | 1 << a],
               shares[k] * (k < 2 ? 1.0 / 3 : 1.0 / 6), p, at);
    }
  }

  Nodes nodes_;
  const uint16_t* materials_;
  const double* conductances_;
  std::vector<uint8_t> open_;
  Index side_;
  Place stride_[3], origin_ = 0;
  Buffer<uint8_t> codes_;
  Buffer<int32_t> first_;
  int32_t starts_[4];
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
  const int32_t count = voxels.count();
  const auto set = [&](int32_t tail, int axis, int32_t head, double weight, Place, Index at) {
    if (head < count) graph.set(tail, axis, head, weight, stages[axis][at[axis]]);
  };
  dispatch([&] { voxels.for_each_edge({}, [&](int32_t node) { graph.clear(node); }, set, [] {}); });
}

// The edges to the ghosts along one axis.
inline std::vector<Edge> crossing_edges(const Voxels& voxels, Stages stages, int along) {
  std::vector<Edge> edges;
  const auto keep = [&](int32_t tail, int axis, int32_t head, double weight, Place, Index at) {
    if (axis == along && head >= voxels.count()) edges.push_back({tail, head, weight, stages[axis][at[axis]]});
  };
  voxels.for_each_edge(keep, voxels.layer_start(along, voxels.sides()[along] - 1));
  return edges;
}

// Adds the net outflow of each node for the potentials x, and returns the energies of the pairs of lanes. Both come
// from the voxels themselves and in double precision, whatever the solver has used. No x means zero.
template <class T>
std::array<std::array<double, 3>, 3> balance(const Voxels& voxels, const Lanes* losses,
                                             WithGhosts<const typename Simd<T>::type> x,
                                             WithGhosts<typename Simd<T>::type> outflow) {
  std::array<std::array<double, 3>, 3> energies{};
  dispatch([&] {
    Lanes line[3] = {};
    voxels.for_each_edge({}, [](int32_t) {}, [&](int32_t tail, int axis, int32_t head, double weight, Place p, Index) {
      Lanes drop = drive(voxels, losses, p, axis);
      if (x.owned) drop += widened(x[head]) - widened(x.owned[tail]);
      const Lanes current = weight * drop;
      FOR(j, 3) line[j] += current * drop[j];
      const auto carried = narrowed<T>(head == tail ? Lanes{} : current);
      outflow.owned[tail] += carried, outflow[head] -= carried;
    }, [&] {
      FOR(j, 3) {
        FOR(k, 3) energies[j][k] += line[j][k];
        line[j] = Lanes{};
      }
    });
  });
  return energies;
}

// Labels the connected pieces of the nodes and the ghosts, and returns the number of voxels in each.
inline std::vector<int64_t> find_pieces(const Voxels& voxels, int32_t* labels) {
  DisjointSets sets(labels, voxels.with_ghosts());
  dispatch([&] { voxels.for_each_edge([&](int32_t tail, int, int32_t head, auto...) { sets.join(tail, head); }); });
  std::vector<int64_t> volumes(sets.number());
  voxels.for_each_point([&](Place p, Index) {
    if (voxels.is_open(p) && voxels.nodes_at(p)) ++volumes[labels[voxels.node_of(p)]];
  });
  return volumes;
}
