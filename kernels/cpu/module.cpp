// Python bindings. Every function checks the types of its arguments and releases the GIL.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <string>

#include "bregman.hpp"
#include "math/operations.cuh"

namespace nb = nanobind;

namespace {

template <class T> using Array = nb::ndarray<T, nb::c_contig, nb::device::cpu>;

// A pointer parameter arrives as a contiguous array of exactly that type.
template <class Parameter> struct FromPython {
  typedef Parameter Type;
  static Parameter get(Parameter scalar) { return scalar; }
};
template <class T> struct FromPython<T*> {
  typedef Array<T> Type;
  static T* get(const Array<T>& array) { return array.data(); }
};

Grid unpack(const nb::bytes& packed) {
  if (packed.size() != sizeof(Grid)) throw nb::value_error("the grid has the wrong size");
  Grid grid;
  std::memcpy(&grid, packed.c_str(), sizeof grid);
  return grid;
}

template <class> auto exact_argument() { return nb::arg().noconvert(); }

template <class T, class Op, class At, class... Parameters>
void bind_operation(nb::module_& module, const char* name, void (*)(At&, Parameters...)) {
  module.def(
      name,
      [](const nb::bytes& packed, const Array<const unsigned char>& active, int threads,
         const Array<double>& totals, const typename FromPython<Parameters>::Type&... arguments) {
        const Grid grid = unpack(packed);
        if (Op::kTotals && Index(totals.size()) != grid.images * Op::kTotals)
          throw nb::value_error("the totals have the wrong size");
        const nb::gil_scoped_release unlocked;
        launch<T, Op>(grid, active.data(), threads, totals.data(),
                      FromPython<Parameters>::get(arguments)...);
      },
      nb::arg(), nb::arg().none().noconvert(), nb::arg(), nb::arg().none().noconvert(),
      exact_argument<Parameters>()...);
}

template <class T> void bind_bregman(nb::module_& module) {
  typedef Bregman<T> State;
  typedef const Array<const double>& PerImage;
  const auto unlocked = nb::call_guard<nb::gil_scoped_release>();
  const auto exact = exact_argument<T>();
  nb::class_<State>(module, "Bregman")
      .def_static("storage_size",
                  [](const nb::bytes& grid) { return State::storage_size(unpack(grid)); })
      .def("__init__",
           [](State* self, const nb::bytes& packed, bool isotropic, int threads,
              const Array<T>& storage) {
             const Grid grid = unpack(packed);
             if (Index(storage.size()) < State::storage_size(grid))
               throw nb::value_error("the storage is too small");
             new (self) State(grid, isotropic, threads, storage.data());
           },
           nb::arg(), nb::arg(), nb::arg(), exact, nb::keep_alive<1, 5>())
      .def("load",
           [](const State& self, const Array<const T>& f, PerImage scale) {
             self.load(f.data(), scale.data());
           },
           exact, exact, unlocked)
      .def("start", &State::start, unlocked)
      .def("put",
           [](const State& self, int component, const Array<const T>& values) {
             self.put(component, values.data());
           },
           nb::arg(), exact, unlocked)
      .def("advance",
           [](const State& self, PerImage plans, PerImage weight, const Array<double>& totals) {
             self.advance(reinterpret_cast<const BregmanPlan*>(plans.data()), weight.data(),
                          totals.data());
           },
           exact, exact, exact, unlocked)
      .def("finish",
           [](const State& self, PerImage weight, PerImage scale, const Array<T>& out) {
             self.finish(weight.data(), scale.data(), out.data());
           },
           exact, exact, exact, unlocked)
      .def("read",
           [](const State& self, const Array<T>& e, const Array<T>& t) {
             self.read(e.data(), t.data());
           },
           exact, exact, unlocked);
}

template <class T> void bind_type(nb::module_ module) {
#define TV_BIND(Op) \
  bind_operation<T, Op<T>>(module, #Op, decltype(&Op<T>::template apply<Site<T, T>>)());
  TV_OPERATIONS(TV_BIND)
  bind_bregman<T>(module);
}

}  // namespace

#define TV_DEFINE_MODULE(name, variable) NB_MODULE(name, variable)
TV_DEFINE_MODULE(TVDEN_MODULE, module) {
  bind_type<float>(module.def_submodule("float32"));
  bind_type<double>(module.def_submodule("float64"));
}
