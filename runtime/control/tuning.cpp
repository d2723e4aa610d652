#include <flyball/tuning.hpp>

#include <cmath>
#include <sstream>
#include <stdexcept>
#include <string_view>

#include "control/equations.hpp"

namespace flyball {
namespace {

template <class... Parts>
[[noreturn]] void refuse(std::string_view name, double value, const Parts&... rule) {
  std::ostringstream message;
  message.precision(4);
  message << "flyball: tuning." << name << " is " << value << " but must be ";
  (message << ... << rule);
  throw std::invalid_argument(message.str());
}

void require_between(std::string_view name, double value, double low, double high) {
  if (std::isnan(value) || value <= low || value >= high) {
    refuse(name, value, "above ", low, " and below ", high);
  }
}

void require_at_least(std::string_view name, seconds value, seconds least) {
  constexpr seconds year = std::chrono::years(1);
  if (std::isnan(value.count()) || value < least || value > year) {
    refuse(name, value.count(), "between ", least.count(), " seconds and a year");
  }
}

void require_friendly(const tuning& t) {
  constexpr std::string_view way_out = "; or set tuning.allow_unfriendly";
  const double gain = detail::least_friendly_gain(t.growth_step);
  if (t.required_gain <= gain) {
    refuse("required_gain", t.required_gain, "above ", gain, " and below ", t.growth_step,
           " to share a bottleneck fairly with growth_step ", t.growth_step, " (TCC Eq. 1)",
           way_out);
  }
  const double cut = detail::least_friendly_cut(t.growth_step, t.required_gain);
  if (t.base_cut < cut) {
    refuse("base_cut", t.base_cut, "at least ", cut,
           " and below 1 to share a bottleneck fairly with growth_step ", t.growth_step,
           " and required_gain ", t.required_gain, " (TCC Eq. 2)", way_out);
  }
}

}  // namespace

void tuning::validate() const {
  require_between("growth_step", growth_step, 0, 1);
  require_between("required_gain", required_gain, 0, growth_step);
  require_between("base_cut", base_cut, 0, 1);
  require_between("removal_step", removal_step, 0, 1);
  require_between("keep", keep, 0, 1);
  require_between("confidence", confidence, 0.5, 1);
  require_between("indifference", indifference, 0, 2);
  require_between("significant_change", significant_change, 0, 1);
  require_between("exploration_budget", exploration_budget, 0, 1);
  require_at_least("min_steady", min_steady, seconds(0));
  require_at_least("max_steady", max_steady, min_steady);
  require_at_least("patience", patience, std::chrono::milliseconds(1));
  if (epoch != seconds(0)) require_at_least("epoch", epoch, std::chrono::seconds(1));
  if (!allow_unfriendly) require_friendly(*this);
}

}  // namespace flyball
