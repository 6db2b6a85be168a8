// Python bindings of the loops over voxels and graphs. Shapes are checked here, so that the loops need not.
#include <nanobind/stl/array.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/pair.h>

#include "arrays.hpp"
#include "flux.hpp"

namespace {

using Numbers = Dense<const int32_t, nb::ndim<1>>;
using Weights = Dense<const double, nb::ndim<1>>;
using Bytes = Dense<const uint8_t, nb::ndim<1>>;
using Four = std::array<double, LANES>;

template <class T>
typename Simd<T>::type* lanes(const Dense<T>& array, size_t count) {
  return reinterpret_cast<typename Simd<T>::type*>(sized(array, count * LANES));
}
Four listed(Lanes a) { return {a[0], a[1], a[2], a[3]}; }
template <class T>
auto packed(Four a) {
  return narrowed<T>(Lanes{a[0], a[1], a[2], a[3]});
}

int32_t checked(int32_t node, int32_t count) {
  require(node >= 0 && node < count, "no such node");
  return node;
}

// Voxels, with the arrays that they point into.
struct Block : Voxels {
  using Materials = Dense<const uint16_t, nb::ndim<3>>;
  using Conductances = Dense<const double, nb::shape<-1, LANES>>;
  Dense<const uint8_t> kept_groups;
  Materials kept_materials;
  Conductances kept_conductances;
  std::array<Bytes, 3> kept_stages;
  std::optional<Dense<const double>> kept_losses;
  Stages stages;
  const Lanes* losses = nullptr;

  static Index shape_of(const Materials& materials, size_t material_count) {
    uint16_t greatest = 0;
    for (size_t k = 0, size = materials.size(); k < size; ++k) greatest = std::max(greatest, materials.data()[k]);
    require(greatest < material_count, "no such material");
    FOR(a, 3) require(materials.shape(a) == 1 || materials.shape(a) >= PADDING, "the block lacks its padding");
    return {int(materials.shape(2)), int(materials.shape(1)), int(materials.shape(0))};
  }

  Block(Nodes nodes, Dense<const uint8_t> g, Materials m, Conductances c, std::array<Bytes, 3> s,
        std::optional<Dense<const double>> l)
      : Voxels(nodes, *reinterpret_cast<const Groups*>(sized(g, sizeof(Groups))), m.data(), shape_of(m, c.shape(0)),
               reinterpret_cast<const Lanes*>(c.data())),
        kept_groups(g),
        kept_materials(m),
        kept_conductances(c),
        kept_stages(s),
        kept_losses(l) {
    FOR(a, 3) stages[a] = sized(s[a], sides()[a]);
    if (l) losses = reinterpret_cast<const Lanes*>(sized(*l, m.size() * 3 * LANES));
  }

  std::vector<int32_t> layer(int axis, int k) const {
    require(axis >= 0 && axis < 3 && k >= 0 && k < sides()[axis], "no such layer");
    std::vector<int32_t> nodes;
    for_each_point(layer_start(axis, k), layer_end(axis, k), [&](Place p, Index) {
      for (int group = 0; group < nodes_at(p); ++group) nodes.push_back(first(p) + group);
    }, [] {});
    return nodes;
  }

  template <class V, class T>
  WithGhosts<V> with(const Dense<T>& owned, const Dense<T>& ghosts) const {
    return {lanes(owned, count()), lanes(ghosts, with_ghosts() - count()), count()};
  }
  Faces* faces(const Dense<double>& currents) const {
    return reinterpret_cast<Faces*>(sized(currents, size_t(count()) * 9));
  }
  Inflows inflows(const std::array<Dense<const double>, 3>& arrays) const {
    Inflows rows;
    FOR(a, 3) {
      const size_t nodes = is_thin(a) || !sides()[a] ? 0 : layer(a, 0).size();
      rows[a] = reinterpret_cast<const Triple*>(sized(arrays[a], 3 * nodes));
    }
    return rows;
  }
};

nb::tuple edge_arrays(const std::vector<Edge>& edges) {
  const auto column = [&](auto member) {
    std::vector<std::decay_t<decltype(Edge{}.*member)>> values;
    values.reserve(edges.size());
    for (const Edge& edge : edges) values.push_back(edge.*member);
    return as_array(std::move(values));
  };
  return nb::make_tuple(column(&Edge::tail), column(&Edge::head), column(&Edge::weight), column(&Edge::stage));
}

template <class T, bool ELECTRODES>
void bind_graph(nb::module_& m, const char* name) {
  using G = Graph<T, ELECTRODES>;
  using Values = Dense<T>;
  // `border` has the arrays `mine` and `theirs`, and the method `swap`.
  const auto halo = [](const G& g, nb::handle border) {
    const auto buffer = [&](const char* side) {
      return g.border_size() ? lanes(nb::cast<Values>(border.attr(side), false), g.border_size()) : nullptr;
    };
    const auto swap = [border] { border.attr("swap")(); };
    return typename G::template Halo<decltype(swap)>{buffer("mine"), buffer("theirs"), swap};
  };
  const auto fine = [](const G& g, const Values& array) { return lanes(array, g.count()); };
  const auto coarse = [](const G& g, const Values& array) {
    require(g.aggregate_count() > 0, "the graph has no aggregates");
    return lanes(array, g.aggregate_count());
  };

  nb::class_<G> graph(m, name);
  graph.def_prop_ro("count", &G::count);
  graph.def_static("without_edges", [](int32_t count) {
    G g(count);
    for (int32_t node = 0; node < count; ++node) g.clear(node);
    return g;
  });
  graph.def_static("of_voxels", [](const Block& block) {
    G g(block.count());
    fill_graph(block, block.stages, g);
    return g;
  });
  graph.def("add_edges", [](G& g, Numbers tails, Numbers heads, Weights weights, Bytes stages) {
    const size_t size = tails.size();
    sized(heads, size), sized(weights, size), sized(stages, size);
    for (size_t e = 0; e < size; ++e)
      g.add({checked(tails(e), g.count()), checked(heads(e), g.count()), weights(e), stages(e)});
  });
  graph.def("add_border", [](G& g, Numbers nodes, Weights weights) {
    sized(weights, nodes.size());
    for (size_t e = 0; e < nodes.size(); ++e) g.add_border(checked(nodes(e), g.count()), T(weights(e)));
  });
  graph.def("add_grounds", [](G& g, int lane, Numbers nodes, Weights weights) {
    require(ELECTRODES || !nodes.size(), "the graph has no electrodes");
    sized(weights, nodes.size());
    for (size_t e = 0; e < nodes.size(); ++e)
      g.add_ground(checked(nodes(e), g.count()), checked(lane, LANES - 1), T(weights(e)));
  });
  graph.def("finish", &G::finish);
  graph.def("hold", [](G& g, int lane, Numbers nodes) {
    require(ELECTRODES || !nodes.size(), "the graph has no electrodes");
    for (size_t e = 0; e < nodes.size(); ++e) g.hold(checked(nodes(e), g.count()), checked(lane, LANES - 1));
  });
  graph.def("edges", [](const G& g) {
    std::vector<Edge> edges;
    g.for_each_edge([&](const Edge& edge, int) { edges.push_back(edge); });
    return edge_arrays(edges);
  });

  graph.def("aggregate", &G::aggregate);
  graph.def("coarsened", &G::coarsened);
  graph.def("parents", [](const G& g, Numbers nodes) {
    std::vector<int32_t> parents(nodes.size());
    for (size_t e = 0; e < nodes.size(); ++e) parents[e] = g.parent(checked(nodes(e), g.count()));
    return as_array(std::move(parents));
  });
  graph.def("restrict", [=](const G& g, Values r, Values sums) { g.restrict(fine(g, r), coarse(g, sums)); }, exact,
            exact);
  graph.def("prolong", [=](const G& g, Values c, Values x) { g.prolong(coarse(g, c), fine(g, x)); }, exact, exact);

  graph.def("square", [=](const G& g, Values r) { return listed(g.square(fine(g, r))); }, exact);
  graph.def("presmooth", [=](const G& g, Values b, Values y, Values sums, nb::handle border) {
    g.presmooth(fine(g, b), fine(g, y), coarse(g, sums), halo(g, border));
  }, exact, exact, exact, in);
  graph.def("advance",
            [=](const G& g, Four alpha, Values p, Values x, Values r, Values y, Values sums, nb::handle border) {
    return listed(
        g.advance(packed<T>(alpha), fine(g, p), fine(g, x), fine(g, r), fine(g, y), coarse(g, sums), halo(g, border)));
  }, in, exact, exact, exact, exact, exact, in);
  graph.def("postsmooth", [=](const G& g, Values b, Values y, Values c, double boost, nb::handle border) {
    return listed(g.postsmooth(fine(g, b), fine(g, y), coarse(g, c), T(boost), halo(g, border)));
  }, exact, exact, exact, in, in);
  graph.def("multiply", [=](const G& g, Four beta, Values p, Values z, nb::handle border) {
    return listed(g.multiply(packed<T>(beta), fine(g, p), fine(g, z), halo(g, border)));
  }, in, exact, exact, in);
}

template <class T>
void bind_potentials(nb::class_<Block>& voxels) {
  using V = typename Simd<T>::type;
  using Values = Dense<T>;
  voxels.def("load", [](const Block& b, Values r, Values r_ghosts) {
    return balance<T>(b, b.losses, {}, b.with<V>(r, r_ghosts));
  }, exact, exact);
  voxels.def("balance", [](const Block& b, Values x, Values x_ghosts, Values r, Values r_ghosts) {
    return balance<T>(b, b.losses, b.with<const V>(x, x_ghosts), b.with<V>(r, r_ghosts));
  }, exact, exact, exact, exact);
  voxels.def("currents", [](const Block& b, Values x, Values x_ghosts, Dense<double> currents) {
    find_currents(b, b.losses, b.with<const V>(x, x_ghosts), b.faces(currents));
  }, exact, exact, exact);
}

}  // namespace

void bind_scans(nb::module_& m) {
  using Planes = std::array<Dense<const double>, 3>;

  m.def("components", [](Dense<const int32_t, nb::ndim<2>> rows, int32_t count, Dense<int32_t> labels) {
    DisjointSets sets(sized(labels, count), count);
    for (size_t r = 0; r < rows.shape(0); ++r)
      for (size_t k = 1; k < rows.shape(1); ++k) sets.join(checked(rows(r, 0), count), checked(rows(r, k), count));
    return sets.number();
  }, in, in, exact);

  nb::enum_<Voxels::Nodes>(m, "Nodes")
      .value("CORNERS", Voxels::CORNERS)
      .value("LINKED_CENTRES", Voxels::LINKED_CENTRES)
      .value("ALL_CENTRES", Voxels::ALL_CENTRES);

  nb::class_<Block> voxels(m, "Voxels");
  voxels.def(nb::init<Voxels::Nodes, Dense<const uint8_t>, Block::Materials, Block::Conductances, std::array<Bytes, 3>,
                      std::optional<Dense<const double>>>(),
             in, in, in, in, in, nb::arg().none());
  voxels.def("starts", [](const Block& b) {
    return std::array<int32_t, 4>{b.ghost_start(0), b.ghost_start(1), b.ghost_start(2), b.ghost_start(3)};
  });
  voxels.def("layer", [](const Block& b, int axis, int k) { return as_array(b.layer(axis, k)); });
  voxels.def("crossing",
             [](const Block& b, int axis) { return edge_arrays(crossing_edges(b, b.stages, checked(axis, 3))); });
  voxels.def("counts", [](const Block& b, Dense<uint8_t> counts) {
    const Index sides = b.sides();
    uint8_t* next = sized(counts, size_t(sides[0]) * sides[1] * sides[2]);
    b.for_each_point([&](Place p, Index) { *next++ = uint8_t(b.nodes_at(p)); });
  }, exact);
  voxels.def("pieces", [](const Block& b, Dense<int32_t> labels) {
    return as_array(find_pieces(b, sized(labels, b.with_ghosts())));
  }, exact);
  bind_potentials<float>(voxels);
  bind_potentials<double>(voxels);
  voxels.def("outflows", [](const Block& b, Dense<double> currents, Planes inflows, Dense<double> outflows) {
    auto* rows = reinterpret_cast<Triple*>(sized(outflows, size_t(b.count()) * 3));
    find_outflows(b, b.faces(currents), b.inflows(inflows), rows);
  }, exact, in, exact);
  voxels.def("flux_moments", [](const Block& b, Dense<double> currents, Planes inflows, Dense<const double> R) {
    const auto* resistances = reinterpret_cast<const Faces*>(sized(R, b.kept_conductances.shape(0) * 9));
    return flux_moments(b, b.losses, b.faces(currents), b.inflows(inflows), resistances);
  }, exact, in, in);

  nb::class_<SpanningForest> forest(m, "SpanningForest");
  forest.def(
      "__init__",
      [](SpanningForest* self, const Block& b, std::vector<std::pair<double, int>> passes, Dense<int32_t> labels) {
    new (self) SpanningForest(b, b.stages, passes, sized(labels, b.with_ghosts()));
  }, in, in, exact);
  forest.def_prop_ro("pieces", &SpanningForest::pieces);
  forest.def("drain", [](SpanningForest& f, const Block& b, Dense<double> outflows, Dense<double> currents) {
    require(f.count() == b.with_ghosts(), "the forest is of other voxels");
    f.drain(reinterpret_cast<Triple*>(sized(outflows, size_t(f.count()) * 3)), b.faces(currents));
  }, in, exact, exact);

  bind_graph<float, false>(m, "SingleGraph");
  bind_graph<double, false>(m, "DoubleGraph");
  bind_graph<float, true>(m, "SingleGraphWithElectrodes");
  bind_graph<double, true>(m, "DoubleGraphWithElectrodes");
}
