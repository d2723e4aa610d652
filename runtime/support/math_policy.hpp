// How Boost.Math is to compute.
#pragma once

#include <boost/math/policies/policy.hpp>

namespace flyball::detail {

// Valgrind has no long double, and Boost's tables for that type then throw before main().
using in_doubles = boost::math::policies::policy<boost::math::policies::promote_double<false>>;

}  // namespace flyball::detail
