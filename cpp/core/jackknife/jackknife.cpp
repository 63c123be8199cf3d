#include "core/jackknife/jackknife.hpp"

#include <cmath>
#include <limits>

#include "core/base/random.hpp"
#include "core/jackknife/expansion.hpp"
#include "core/jackknife/identification.hpp"
#include "core/jackknife/sampling.hpp"
#include "core/jackknife/single_refits.hpp"
#include "core/models/absorb.hpp"

namespace dyadreg {
namespace {

// Whether a closed form on so many carried columns beats refits. The costs are in nanoseconds.
bool is_worth_carrying(const Linearised& full, Index columns) {
  const double rows = full.rows(), units = full.fit.dyads.units, width = full.width() + columns;
  const double for_a_row = full.family.linear ? width * width / 5 : width * width * width / 40;
  const double closed_form = rows * for_a_row + units * width * width * width / 4;
  const double refits = rows * units * (full.instrumented ? 30 : 1.5 + 0.2 * full.width());
  const double table = static_cast<double>(full.effects.nodes()) * columns;
  return width <= 20 || (closed_form < refits && table <= 8 * rows && width <= 1000);
}

// An average is one more axis, on the scale at which an error in the working norm moves it.
Coordinates coordinates_of_outputs(const Linearised& full) {
  const Index width = full.coordinates.size(), size = full.outputs();
  Coordinates all{Matrix::zeros(size, size), Matrix::zeros(size, size)};
  for (Index k = 0; k < width; ++k) {
    std::copy_n(full.coordinates.to_user.row(k), width, all.to_user.row(k));
    std::copy_n(full.coordinates.to_working.row(k), width, all.to_working.row(k));
  }
  for (Index k = width; k < size; ++k) {
    all.to_working(k, k) = 1 / (all.to_user(k, k) = full.fit.averages->reaches[k - width]);
  }
  return all;
}

class Engine {
 public:
  Engine(const Estimated& fit, JackknifeOptions options, const Team& team)
      : fit_(fit),
        options_(options),
        team_(team),
        full_(std::in_place, fit, team),
        coordinates_(coordinates_of_outputs(*full_)),
        is_stiff_(is_stiff()),
        shifts_(first_shifts()),
        refitted_(fit.dyads.units),
        blur_(Matrix::zeros(full_->coordinates.size())) {}

  Refits run() {
    const double tolerance = options_.tolerance;
    std::vector<Code> rough = ErrorBudget(shifts_, coordinates_).too_rough(tolerance);
    const bool may_sample = tolerance > kExactTolerance;
    const bool samples = may_sample && RefitSample::suits(rough.size(), coordinates_.size());
    if (may_sample || can_pack() || options_.local) set_aside_doubtful(rough, samples);
    for (Code unit = 0; unit < fit_.dyads.units; ++unit) {
      if (!shifts_.fragile[unit]) continue;
      singles_.push_back(unit);
      shifts_.errors[unit] = 0;
    }
    if (options_.local) {
      refit({}, false);
      return finish(0);
    }
    const auto serve = [&](const std::vector<Order>& orders, int round) {
      refit(orders, can_pack() && round < 2);
      return failed_.empty();
    };
    return finish(refit_as_needed(shifts_, coordinates_, rough, samples, tolerance, serve));
  }

 private:
  const Linearised& full() {
    if (!full_) full_.emplace(fit_, team_);
    return *full_;
  }
  const Tallies& tallies() {
    if (!tallies_) tallies_.emplace(full(), nullptr, team_);
    return *tallies_;
  }
  const Packs& packs() {
    if (!packs_) packs_.emplace(full(), tallies(), team_);
    return *packs_;
  }
  bool can_pack() const { return !is_stiff_ && !fit_.model.instrumented && !has_slopes(); }
  bool has_slopes() const { return fit_.model.effects->has_slopes(); }

  bool is_stiff() {
    if (fit_.stiff || !fit_.working.weights.data) return fit_.stiff.value_or(false);
    Absorber absorber(full().effects, team_, true);
    absorber.set_weights(full().weights.data);
    return absorber.is_stiff();
  }

  Shifts first_shifts() {
    if (options_.local) return local_shifts(full(), Tallies(full(), nullptr, team_, false), team_);
    const bool is_linear = full().family.linear;
    const Index columns = is_linear ? full().effects.levels : full().effects.nodes();
    const bool has_closed_form = !has_slopes() && (is_linear || !fit_.model.instrumented);
    if (options_.closed_forms && !is_stiff_ && has_closed_form &&
        ((is_linear && !columns) || is_worth_carrying(full(), columns))) {
      if (const std::optional<Carried> carried = Carried::of(full(), !is_linear, team_)) {
        if (options_.exact_if_closed) options_.tolerance = kExactTolerance;
        if (!is_linear) return expanded_shifts(full(), *carried, team_);
        return local_shifts(full(), Tallies(full(), &*carried, team_), team_);
      }
    }
    return local_shifts(full(), tallies(), team_);
  }

  // Marks as fragile, and takes out of `rough`, the units that may leave a term unidentified.
  // Probes can also clear a fragile unit for a packed refit, which a sample would not be sure to
  // give it.
  void set_aside_doubtful(std::vector<Code>& rough, bool samples) {
    std::vector<char>& fragile = shifts_.fragile;
    std::vector<Code> doubtful;
    const bool probes =
        full().cells.data && !fit_.averages && can_pack() && !options_.local && !samples;
    const bool are_quicker = probes && fit_.dyads.units < 2 * full().spanning;
    if (!rough.empty() && (are_quicker || !is_identified_in_parts(full(), fragile, team_)))
      doubtful = rough;
    if (probes) {
      std::vector<Code> unproved = doubtful;
      for (Code unit = 0; unit < fit_.dyads.units; ++unit) {
        if (!std::exchange(fragile[unit], false)) continue;
        shifts_.errors[unit] = std::numeric_limits<double>::infinity();
        rough.push_back(unit);
        unproved.push_back(unit);
      }
      const std::vector<Code> given = std::exchange(doubtful, {});
      for (const Code unit : unproved.empty() ? unproved : packs().probe(unproved)) {
        fragile[unit] = std::find(given.begin(), given.end(), unit) == given.end();
        if (!fragile[unit]) doubtful.push_back(unit);
      }
    }
    // The rows on the bounds, which a probe leaves out, may be what identifies the terms.
    if (doubtful.size() > (probes ? 8 : 0))
      doubtful = possibly_unidentified(full(), doubtful, team_);
    for (const Code unit : doubtful) fragile[unit] = true;
    const auto is_fragile = [&](Code unit) { return fragile[unit]; };
    rough.erase(std::remove_if(rough.begin(), rough.end(), is_fragile), rough.end());
  }

  // Also runs the single refits that are waiting.
  void refit(std::vector<Order> orders, bool in_packs) {
    // In no order of size, so that the first few show how long all will take.
    std::sort(orders.begin(), orders.end(),
              [](const Order& a, const Order& b) { return bits_at(a.unit) < bits_at(b.unit); });
    for (const Order& order : orders) {
      refitted_[order.unit] = true;
      if (!in_packs) singles_.push_back(order.unit);
    }
    if (in_packs && !orders.empty()) {
      const std::vector<Code> failures = packs().refit(orders, shifts_);
      singles_.insert(singles_.end(), failures.begin(), failures.end());
    }
    if (singles_.empty()) return;
    // Single refits copy the columns for each thread, so they get this memory.
    packs_.reset();
    tallies_.reset();
    full_.reset();
    failed_ = refit_singly(fit_, singles_, shifts_.values, blur_, team_);
    for (const Code unit : std::exchange(singles_, {})) {
      refitted_[unit] = true;
      shifts_.errors[unit] = 0;
    }
  }

  Refits finish(double error) {
    std::sort(failed_.begin(), failed_.end());
    const Index count = std::count(refitted_.begin(), refitted_.end(), true);
    return {std::move(shifts_.values), failed_, options_.tolerance, error, count, std::move(blur_)};
  }

  const Estimated& fit_;
  JackknifeOptions options_;
  Team team_;
  std::optional<Linearised> full_;
  std::optional<Tallies> tallies_;
  std::optional<Packs> packs_;
  Coordinates coordinates_;
  bool is_stiff_;
  Shifts shifts_;
  std::vector<char> refitted_;
  Matrix blur_;
  std::vector<Code> singles_;
  std::vector<Index> failed_;
};

}  // namespace

Refits jackknife(const Estimated& fit, JackknifeOptions options, const Team& team) {
  return Engine(fit, options, team).run();
}

Refits jackknife(const Guesses& guesses, double tolerance, const RefitElsewhere& refit) {
  const Coordinates coordinates{Matrix::copy_of(guesses.to_user),
                                Matrix::copy_of(guesses.to_working)};
  const Index width = coordinates.size();
  Shifts shifts(guesses.shifts.rows, width);
  shifts.values = Matrix::copy_of(guesses.shifts);
  shifts.doubts = Matrix::copy_of(guesses.doubts);
  std::fill(shifts.errors.begin(), shifts.errors.end(), std::numeric_limits<double>::infinity());
  std::vector<char> refitted(shifts.values.rows);
  const auto serve = [&](const std::vector<Order>& orders, int) {
    std::vector<Code> units;
    std::vector<double> allowed;
    for (const Order& order : orders) {
      units.push_back(order.unit);
      allowed.push_back(order.allowed);
    }
    const Matrix found = refit(units, allowed);
    for (Index at = 0; at < found.rows; ++at) {
      std::copy_n(found.row(at), width, shifts.values.row(units[at]));
      shifts.errors[units[at]] = found(at, width);
      refitted[units[at]] = true;
    }
    return true;
  };
  const std::vector<Code> rough = ErrorBudget(shifts, coordinates).too_rough(tolerance);
  const double error =
      refit_as_needed(shifts, coordinates, rough, tolerance > kExactTolerance, tolerance, serve);
  const Index count = std::count(refitted.begin(), refitted.end(), true);
  return {std::move(shifts.values), {}, tolerance, error, count, Matrix::zeros(width)};
}

}  // namespace dyadreg
