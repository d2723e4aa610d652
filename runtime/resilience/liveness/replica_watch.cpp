// A liveness monitor that marks a set's replicas down and up.
#include <memory>
#include <set>
#include <utility>

#include <flyball/liveness.hpp>
#include <flyball/replicas.hpp>

#include "support/require.hpp"

namespace flyball {
namespace {

liveness_options marking_replicas(replica_set& replicas, liveness_options options) {
  detail::require(options.probing.set == node_set::fixed,
                  "replicas need node_set::fixed, or one that failed would never come back");
  const auto names = std::make_shared<std::set<std::string>>();
  for (const replica_status& one : replicas.status()) names->insert(one.name);
  const auto mark_before = [&](auto& callback, auto mark) {
    callback = [&replicas, names, mark, users = std::move(callback)](const std::string& node) {
      if (names->contains(node)) (replicas.*mark)(node);
      if (users) users(node);
    };
  };
  mark_before(options.on_failed, &replica_set::mark_down);
  mark_before(options.on_recovered, &replica_set::mark_up);
  return options;
}

}  // namespace

liveness_monitor::liveness_monitor(pool& workers, replica_set& replicas, liveness_options options)
    : liveness_monitor(workers, marking_replicas(replicas, std::move(options))) {
  for (const replica_status& one : replicas.status()) add(one.name);
}

}  // namespace flyball
