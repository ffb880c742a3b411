// Python bindings. Every function checks the types of its arguments and releases the GIL.
//
// They use Python's stable ABI directly. A few functions serve all kernels, and a binding library
// would take longer to compile than the kernels do.
#include <Python.h>
#include <math.h>

#include <algorithm>
#include <cctype>
#include <cstring>
#include <exception>
#include <new>
#include <vector>

#include "aggregation.hpp"
#include "launch.hpp"

namespace {

// Thrown once the Python exception is set.
struct Refused {};

[[noreturn]] void refuse(PyObject* kind, const char* why) {
  PyErr_SetString(kind, why);
  throw Refused();
}

template <class Value> Value checked(Value value) {
  if (value == -1 && PyErr_Occurred()) throw Refused();
  return value;
}

// The positional arguments of one call, read in order. Arrays are held until the call ends.
class Call {
 public:
  Call(PyObject* const* objects, Py_ssize_t count) : next_(objects), end_(objects + count) {}
  Call(const Call&) = delete;
  ~Call() {
    while (held_ > 0) PyBuffer_Release(&views_[--held_]);
  }

  Index integer() { return checked(PyLong_AsLongLong(object())); }

  // 0 for float32 and 1 for float64, from the size of a value.
  int type() {
    const Index size = integer();
    if (size != 4 && size != 8) refuse(PyExc_ValueError, "values have 4 or 8 bytes");
    return size == 8;
  }

  double real() { return checked(PyFloat_AsDouble(object())); }

  const char* name() {
    const char* const text = PyUnicode_AsUTF8AndSize(object(), nullptr);
    if (!text) throw Refused();
    return text;
  }

  // The entries of a bytes object, which may not be aligned.
  template <class Entry> std::vector<Entry> entries() {
    char* bytes;
    Py_ssize_t size;
    checked(PyBytes_AsStringAndSize(object(), &bytes, &size));
    if (size % sizeof(Entry)) refuse(PyExc_ValueError, "the bytes have the wrong size");
    std::vector<Entry> found(size / sizeof(Entry));
    if (size) std::memcpy(found.data(), bytes, size);
    return found;
  }

  Grid grid() {
    char* bytes;
    Py_ssize_t size;
    checked(PyBytes_AsStringAndSize(object(), &bytes, &size));
    if (size != sizeof(Grid)) refuse(PyExc_ValueError, "the grid has the wrong size");
    Grid grid;
    std::memcpy(&grid, bytes, sizeof grid);
    return grid;
  }

  // An array of `size` entries, or null for None.
  void* optional_array(char letter, Index size) {
    PyObject* const given = object();
    if (given == Py_None) return nullptr;
    const Py_buffer& view = array(given, letter);
    if (view.len != size * view.itemsize) refuse(PyExc_ValueError, "an array has the wrong size");
    return view.buf;
  }

  // All the remaining arguments. With `allows_none`, any array but the first may be None, for null.
  const Argument* rest(const char* signature, bool allows_none = false) {
    if (Py_ssize_t(std::strlen(signature)) != end_ - next_ || end_ - next_ > kMostArguments)
      refuse(PyExc_TypeError, "the kernel takes another number of arguments");
    for (Argument* argument = arguments_; *signature; ++signature, ++argument) {
      if (*signature == 'n') argument->integer = integer();
      else if (*signature == 'r') argument->real = real();
      else if (allows_none && held_ > 0 && *next_ == Py_None) argument->pointer = nullptr, ++next_;
      else argument->pointer = array(object(), *signature).buf;
    }
    return arguments_;
  }

  Index size_of_first_array() const { return views_[0].len / views_[0].itemsize; }

 private:
  PyObject* object() {
    if (next_ == end_) refuse(PyExc_TypeError, "too few arguments");
    return *next_++;
  }

  // Letters are those of a signature.
  const Py_buffer& array(PyObject* given, char letter) {
    Py_buffer& view = views_[held_];
    const int access = std::isupper(letter) ? PyBUF_WRITABLE : 0;
    checked(PyObject_GetBuffer(given, &view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | access));
    ++held_;
    // A marker of byte order may come first. Windows calls a 32-bit integer a long.
    const char native = PY_LITTLE_ENDIAN ? '<' : '>';
    const char* const format = view.format + (*view.format == '=' || *view.format == native);
    const char found = *format == 'B' ? 'b' : *format == 'l' && view.itemsize == 4 ? 'i' : *format;
    if (found != std::tolower(letter) || format[1])
      refuse(PyExc_TypeError, "an array has another type than the kernel takes");
    return view;
  }

  PyObject* const* next_;
  PyObject* const* const end_;
  Py_buffer views_[kMostArguments + 2];
  Argument arguments_[kMostArguments];
  int held_ = 0;
};

class Unlocked {
  PyThreadState* const state_ = PyEval_SaveThread();

 public:
  ~Unlocked() { PyEval_RestoreThread(state_); }
};

// The place of a name in a table, or -1.
template <class Entry> int place_in(const Entry* table, const char* name) {
  for (int place = 0; table[place].name; ++place)
    if (!std::strcmp(table[place].name, name)) return place;
  return -1;
}

// From (value size, name, grid, active, totals, *arguments).
Instruction instruction_of(Call& call) {
  Instruction found = {};
  const int type = call.type();
  const char* const name = call.name();
  if (const int place = place_in(scalar_operations(type), name); place >= 0) {
    found.scalar = scalar_operations(type) + place, found.packed = packed_operations(type) + place;
  } else if (const int tiled = place_in(tiled_operations(type), name); tiled >= 0) {
    found.tiled = tiled_operations(type) + tiled;
  } else {
    refuse(PyExc_ValueError, "there is no such kernel");
  }
  found.grid = call.grid();
  const Index images = found.grid.images;
  const int totals = found.tiled ? found.tiled->totals : found.scalar->totals;
  found.active = static_cast<const unsigned char*>(call.optional_array('b', images));
  found.results = static_cast<double*>(call.optional_array('D', images * totals));
  const char* const signature = found.tiled ? found.tiled->signature : found.scalar->signature;
  std::copy_n(call.rest(signature), std::strlen(signature), found.arguments);
  return found;
}

// run_operation(threads, *those of instruction_of)
PyObject* run_operation(Call& call) {
  const int threads = int(call.integer());
  const Instruction instruction = instruction_of(call);
  {
    const Unlocked unlocked;
    launch(instruction, threads);
  }
  return Py_NewRef(Py_None);
}

// encode(*those of instruction_of). The bytes are valid for as long as the arrays live.
PyObject* encode(Call& call) {
  const Instruction instruction = instruction_of(call);
  return PyBytes_FromStringAndSize(reinterpret_cast<const char*>(&instruction), sizeof instruction);
}

// run_encoded(threads, the joined results of encode)
PyObject* run_encoded(Call& call) {
  const int threads = int(call.integer());
  const std::vector<Instruction> program = call.entries<Instruction>();
  {
    const Unlocked unlocked;
    run_program(program.data(), Index(program.size()), threads);
  }
  return Py_NewRef(Py_None);
}

template <class Entry> PyObject* as_bytes(const std::vector<Entry>& entries) {
  return PyBytes_FromStringAndSize(reinterpret_cast<const char*>(entries.data()),
                                   Py_ssize_t(entries.size() * sizeof(Entry)));
}

// aggregate(grid, shift, strength, coefficients) gives the arrays of a Hierarchy, as bytes.
PyObject* aggregate(Call& call) {
  const Grid grid = call.grid();
  const double shift = call.real(), strength = call.real();
  const Index count = (3 - grid.first_axis) * grid.size[0] * grid.size[1] * grid.size[2];
  const auto coefficients = static_cast<const double*>(call.optional_array('d', count));
  if (!coefficients) refuse(PyExc_ValueError, "the coefficients are missing");
  Hierarchy found;
  {
    const Unlocked unlocked;
    found = smoothed_aggregation(grid, coefficients, shift, strength);
  }
  return Py_BuildValue("NNNNNN", as_bytes(found.starts), as_bytes(found.columns),
                       as_bytes(found.entries), as_bytes(found.targets), as_bytes(found.scales),
                       as_bytes(found.sizes));
}

// run_on_state(value size, name, grid, isotropic, general, threads, storage, *arguments)
PyObject* run_on_state(Call& call) {
  const int type = call.type();
  const int place = place_in(state_functions(type), call.name());
  if (place < 0) refuse(PyExc_ValueError, "there is no such kernel");
  const StateFunction& function = state_functions(type)[place];
  const Grid grid = call.grid();
  const StateKind kind{call.integer() != 0, call.integer() != 0};
  const int threads = int(call.integer());
  const Argument* const arguments = call.rest(function.signature, true);
  if (call.size_of_first_array() < state_size(type, grid, kind.general))
    refuse(PyExc_ValueError, "the storage is too small");
  {
    const Unlocked unlocked;
    function.call(grid, kind, threads, arguments);
  }
  return Py_NewRef(Py_None);
}

// storage_size(value size, grid, general)
PyObject* storage_size(Call& call) {
  const int type = call.type();
  const Grid grid = call.grid();
  return PyLong_FromLongLong(state_size(type, grid, call.integer() != 0));
}

template <PyObject* (*kBody)(Call&)>
PyObject* guarded(PyObject*, PyObject* const* objects, Py_ssize_t count) {
  try {
    Call call(objects, count);
    return kBody(call);
  } catch (const Refused&) {
  } catch (const std::bad_alloc&) {
    PyErr_NoMemory();
  } catch (const std::exception& error) {
    PyErr_SetString(PyExc_RuntimeError, error.what());
  }
  return nullptr;
}

template <PyObject* (*kBody)(Call&)> PyMethodDef method(const char* name) {
  const auto any_function = reinterpret_cast<void (*)()>(guarded<kBody>);
  return {name, reinterpret_cast<PyCFunction>(any_function), METH_FASTCALL, nullptr};
}

}  // namespace

PyObject* create_module(const char* name) {
  static PyMethodDef methods[] = {method<run_operation>("run_operation"),
                                  method<encode>("encode"),
                                  method<run_encoded>("run_encoded"),
                                  method<aggregate>("aggregate"),
                                  method<run_on_state>("run_on_state"),
                                  method<storage_size>("storage_size"),
                                  {}};
  static PyModuleDef definition = {
      PyModuleDef_HEAD_INIT, name, nullptr, -1, methods, nullptr, nullptr, nullptr, nullptr};
  return PyModule_Create(&definition);
}
