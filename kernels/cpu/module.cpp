// The entry point of one instruction set's module, which Python finds by its name.
#include <Python.h>

PyObject* create_module(const char* name);

PyMODINIT_FUNC TVDEN_ENTRY_POINT() { return create_module(TVDEN_MODULE); }
