#include "control/equations.hpp"

#include <algorithm>
#include <numbers>

#include <boost/math/special_functions/erf.hpp>

#include "support/math_policy.hpp"

namespace flyball::detail {

double least_friendly_gain(double growth_step) {
  return growth_step * (growth_step + 1) / (growth_step + 2);
}

double least_friendly_cut(double growth_step, double required_gain) {
  const double ratio = growth_step / required_gain - 1;
  return 1 - ratio * ratio;
}

double normal_quantile(double probability) {
  return std::numbers::sqrt2 * boost::math::erf_inv(2 * probability - 1, in_doubles());
}

indifference_zone indifference_zone::around(double required_gain, double indifference) {
  const double middle = required_gain / (1 + required_gain);
  return {.low = (1 - indifference / 2) * middle, .high = (1 + indifference / 2) * middle};
}

double worst_case_samples(double noise, indifference_zone zone, double z) {
  const double width = zone.high - zone.low;
  return 8 * noise * z * z / (width * width);
}

double first_samples(double noise, indifference_zone zone, double z) {
  return worst_case_samples(noise, zone, z) / 4;
}

double second_samples(double noise, indifference_zone zone, double z, double shortening) {
  const double width = zone.high - zone.low;
  const double margin = std::max(zone.high - shortening, shortening - zone.low);
  return noise * z * z / (margin * margin - width * width / 8);
}

}  // namespace flyball::detail
