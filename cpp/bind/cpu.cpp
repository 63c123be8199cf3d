// Says which instruction sets this CPU and its operating system can run. It is a module of its own,
// so that asking loads none of the kernels.
#include <Python.h>

#if defined(_M_X64)
#include <intrin.h>
#endif

namespace {

// 0 for the baseline, 1 for AVX2, 2 for AVX-512.
long highest_level() {
#if defined(_M_X64)
  int basic[4], extended[4];
  __cpuid(basic, 1);
  __cpuidex(extended, 7, 0);
  const auto has = [](int word, unsigned bits) { return (unsigned(word) & bits) == bits; };
  if (!has(basic[2], 1u << 27)) return 0;
  const int saved = static_cast<int>(_xgetbv(0));
  if (!has(saved, 0x6) || !has(basic[2], 1u << 12) || !has(extended[1], 0x128)) return 0;
  return has(saved, 0xE6) && has(extended[1], 0xD0030000u) ? 2 : 1;
#elif defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  const bool avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                      __builtin_cpu_supports("avx512vl");
  return avx512 ? 2 : 1;
#else
  return 0;
#endif
}

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_cpu", nullptr, -1, nullptr, nullptr, nullptr, nullptr, nullptr};

}  // namespace

PyMODINIT_FUNC PyInit__cpu() {
  PyObject* module = PyModule_Create(&definition);
  if (module && PyModule_AddIntConstant(module, "level", highest_level()) < 0) Py_CLEAR(module);
  return module;
}
