"""Sending CuPy's calls into CUDA to Python functions.

CuPy's compiled modules find each other's functions in capsules, whose names are C signatures. Each
capsule gets a C function of that signature. Unlike a ctypes callback, it lets exceptions through.
"""

import atexit
import ctypes
import re
import sysconfig

from emulator import building

_PRELUDE = """
#include <Python.h>
extern "C" { PyObject* handlers; int is_closed; }
template <class... A> PyObject* call(int index, const char* format, A... arguments) {
  if (is_closed) return PyLong_FromLong(0);
  return PyObject_CallFunction(PyList_GET_ITEM(handlers, index), format, arguments...);
}
double as_number(PyObject* result, double on_error) {
  const double number = result ? PyFloat_AsDouble(result) : on_error;
  Py_XDECREF(result);
  return number;
}
"""

_python = ctypes.pythonapi
_python.PyCapsule_GetName.argtypes = [ctypes.py_object]
_python.PyCapsule_GetName.restype = ctypes.c_char_p
_python.PyCapsule_SetPointer.argtypes = [ctypes.py_object, ctypes.c_void_p]
_handlers = []


def _trampoline(index, capsule):
    signature = _python.PyCapsule_GetName(capsule).decode()
    result, listed = re.fullmatch(r"(.*?) ?\((.*)\)", signature).groups()
    types = [name for name in listed.split(", ") if name != "void" and "__pyx_" not in name]
    parameters = ", ".join(f"{name} a{i}" for i, name in enumerate(types))
    formats = "".join("O" if "*" in name else "L" for name in types)
    values = "".join(f", a{i}" if "*" in t else f", (long long)a{i}" for i, t in enumerate(types))
    body = f'call({index}, "({formats})"{values})'
    if "*" in result:
        result = "PyObject*"
    else:  # Cython looks for an exception when it gets this value
        body = f"as_number({body}, {-1 if result == 'int' else 0})"
    return f'extern "C" {result} hook_{index}({parameters}) {{ return {body}; }}\n'


def redirect(replacements):
    """Takes a class of static functions for each module."""
    capsules = []
    for module, replacement in replacements.items():
        for name in (name for name in vars(replacement) if not name.startswith("__")):
            function = getattr(replacement, name)
            if hasattr(module, name):
                setattr(module, name, function)
            if name in module.__pyx_capi__:
                capsules.append(module.__pyx_capi__[name])
                _handlers.append(function)

    code = _PRELUDE + "".join(_trampoline(*each) for each in enumerate(capsules))
    built = ctypes.CDLL(building.library(code, (f"-I{sysconfig.get_path('include')}",)))
    ctypes.py_object.in_dll(built, "handlers").value = _handlers
    _python.Py_IncRef(ctypes.py_object(_handlers))
    for index, capsule in enumerate(capsules):
        _python.PyCapsule_SetPointer(capsule, ctypes.cast(built[f"hook_{index}"], ctypes.c_void_p))
    # Arrays that outlive these modules are freed by the end of the process.
    atexit.register(setattr, ctypes.c_int.in_dll(built, "is_closed"), "value", 1)
