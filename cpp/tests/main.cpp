// Usage: core_tests SUITE THREADS
#include <map>

#include "tests/expect.hpp"

int main(int count, char** arguments) {
  using namespace dyadreg::test;
  const std::map<std::string, void (*)(const dyadreg::Team&)> suites{
      {"support", test_support},         {"sums", test_sums},
      {"factors", test_factors},         {"models", test_models},
      {"corrections", test_corrections}, {"parts", test_parts}};
  if (count != 3 || !suites.count(arguments[1])) {
    std::fputs("usage: core_tests support|sums|factors|models|corrections|parts THREADS\n", stderr);
    return 2;
  }
  dyadreg::prepare_for_forks();
  dyadreg::Monitor monitor;
  suites.at(arguments[1])({monitor, std::stoi(arguments[2])});
  std::printf("%d checks, %d failed\n", checks, failures);
  return failures || !checks;
}
