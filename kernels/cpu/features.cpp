// The module that says which of the others to load.
#include <Python.h>

#include "features.hpp"

PyMODINIT_FUNC PyInit__cpu_features() {
  static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_cpu_features", nullptr, -1, nullptr,
                                   nullptr,               nullptr,         nullptr, nullptr};
  PyObject* module = PyModule_Create(&definition);
  if (module && PyModule_AddStringConstant(module, "BEST", best_instruction_set()) < 0)
    Py_CLEAR(module);
  return module;
}
