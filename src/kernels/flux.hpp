// The currents through the faces of voxels that have their nodes at the centres: balancing them, and their energy.
#pragma once
#include "voxels.hpp"

using Triple = double[3];  // by direction of the mean gradient, or by axis
using Faces = Triple[3];   // the currents that leave a voxel through its far faces

// By axis, the currents that enter the block's first layer, in the order of its nodes.
using Inflows = std::array<const Triple*, 3>;

template <class V>
void find_currents(const Voxels& voxels, const Lanes* losses, WithGhosts<const V> x, Faces* currents) {
  dispatch([&] {
    voxels.for_each_star([&](const Star& star) {
      const Lanes here = widened(x.owned[star.tail]);
      FOR(a, 3) {
        const Lanes drop = drive(voxels, losses, star.place, a) + (widened(x[star.heads[a]]) - here);
        FOR(j, 3) currents[star.tail][a][j] = star.weights[a] * drop[j];
      }
    });
  });
}

// Calls visit(place, near, far) for each open voxel, with the currents through its faces.
template <class Visit, class AfterLine>
void for_each_voxel(const Voxels& voxels, const Lanes* losses, const Faces* currents, Inflows inflows, Visit visit,
                    AfterLine after_line) {
  static constexpr Triple NONE = {};
  voxels.for_each_point({0, 0, 0}, voxels.sides(), [&](Place p, Index at) {
    if (!voxels.is_open(p)) return;
    const double *near[3] = {NONE, NONE, NONE}, *far[3] = {NONE, NONE, NONE};
    Triple looped[3];
    FOR(a, 3) {
      if (voxels.is_thin(a)) {  // even a voxel without a node conducts that way
        const Lanes current = voxels.conductances(p)[a] * drive(voxels, losses, p, a);
        FOR(j, 3) looped[a][j] = current[j];
        near[a] = far[a] = looped[a];
      } else if (voxels.nodes_at(p)) {
        const Place before = p - voxels.stride(a);
        far[a] = currents[voxels.first(p)][a];
        near[a] = !at[a] ? *inflows[a]++ : voxels.is_open(before) ? currents[voxels.first(before)][a] : NONE;
      }
    }
    visit(p, near, far);
  }, after_line);
}

inline void find_outflows(const Voxels& voxels, const Faces* currents, Inflows inflows, Triple* outflows) {
  for_each_voxel(voxels, nullptr, currents, inflows, [&](Place p, auto near, auto far) {
    if (!voxels.nodes_at(p)) return;
    FOR(j, 3)
      outflows[voxels.first(p)][j] = (far[0][j] - near[0][j]) + (far[1][j] - near[1][j]) + (far[2][j] - near[2][j]);
  }, [] {});
}

// For fluxes that are linear between opposite faces: their sums, as [axis][direction], and then the exact integrals
// of q·Rq for each pair of directions. `resistances` is a matrix for each material.
inline std::array<std::array<double, 3>, 6> flux_moments(const Voxels& voxels, const Lanes* losses,
                                                         const Faces* currents, Inflows inflows,
                                                         const Faces* resistances) {
  std::array<std::array<double, 3>, 6> moments{};
  dispatch([&] {
    Lanes line[6] = {};
    for_each_voxel(voxels, losses, currents, inflows, [&](Place p, auto near, auto far) {
      const Faces& R = resistances[voxels.material(p)];
      Lanes middle[3], slope[3];
      FOR(a, 3) {
        const Lanes in{near[a][0], near[a][1], near[a][2], 0}, out{far[a][0], far[a][1], far[a][2], 0};
        middle[a] = (in + out) / 2, slope[a] = out - in, line[a] += middle[a];
      }
      FOR(a, 3) {
        const Lanes force = R[a][0] * middle[0] + R[a][1] * middle[1] + R[a][2] * middle[2];
        const Lanes bend = R[a][a] * (1.0 / 12) * slope[a];
        FOR(j, 3) line[3 + j] += force * middle[a][j] + bend * slope[a][j];
      }
    }, [&] {
      FOR(row, 6) {
        FOR(j, 3) moments[row][j] += line[row][j];
        line[row] = Lanes{};
      }
    });
  });
  return moments;
}

// A tree in each connected piece of the nodes and the ghosts.
class SpanningForest {
 public:
  // Each pass takes the edges of at least some weight, up to some stage. So the paths are short and conduct well.
  SpanningForest(const Voxels& voxels, Stages stages, const std::vector<std::pair<double, int>>& passes,
                 int32_t* labels)
      : count_(voxels.with_ghosts()), links_(count_) {
    std::fill_n(links_.data(), count_, Links{});
    DisjointSets sets(labels, count_);
    for (const auto& pass : passes)
      dispatch([&] {
        voxels.for_each_star([&](const Star& star) {
          FOR(a, 3) {
            const int32_t tail = star.tail, head = star.heads[a];
            if (stages[a][star.at[a]] <= pass.second && star.weights[a] >= pass.first && sets.join(tail, head))
              links_[tail].toggle(head, a, 1), links_[head].toggle(tail, a | BACK, 1);
          }
        });
      });
    pieces_ = sets.number();
  }
  int32_t count() const { return count_; }
  int32_t pieces() const { return pieces_; }

  // Changes the currents so that they lose these outflows, whose sum must be 0 in each piece. It uses the trees up.
  void drain(Triple* outflows, Faces* currents) {
    for (int32_t start = 0; start < count_; ++start)
      for (int32_t leaf = start; leaf <= start && links_[leaf].degree == 1;) {
        const int32_t next = links_[leaf].neighbours;
        const int way = links_[leaf].ways;
        links_[leaf].degree = 0, links_[next].toggle(leaf, way ^ BACK, -1);
        FOR(j, 3) {
          const double excess = outflows[leaf][j];
          way& BACK ? currents[next][way ^ BACK][j] += excess : currents[leaf][way][j] -= excess;
          outflows[next][j] += excess;
        }
        leaf = next;
      }
  }

 private:
  static constexpr int BACK = 4;

  // The exclusive or over a node's edges, which for a leaf is its one edge.
  struct Links {
    int32_t neighbours;
    uint8_t ways, degree;
    void toggle(int32_t node, int way, int change) { neighbours ^= node, ways ^= way, degree += change; }
  };

  int32_t count_, pieces_;
  Buffer<Links> links_;
};
