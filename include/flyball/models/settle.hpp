// What would flyball choose? Runs the controller on exact throughputs, free of noise.
//
//   auto choice = flyball::models::settle(db);         // choice.threads, choice.decisions
#pragma once

#include <cstddef>
#include <functional>
#include <vector>

#include <flyball/controller.hpp>
#include <flyball/models/network.hpp>

namespace flyball::models {

struct settlement {
  std::size_t threads = 0;
  std::vector<decision> decisions;
};

// Runs `cycles` tuning cycles on the curve, which gives the (positive) throughput at each size.
[[nodiscard]] settlement settle(const std::function<double(std::size_t)>& curve,
                                controller_options options = {}, std::size_t cycles = 1);

[[nodiscard]] settlement settle(const network& stations, const controller_options& options = {},
                                std::size_t cycles = 1);

}  // namespace flyball::models
