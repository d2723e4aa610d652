// A liveness monitor that marks a set's replicas down and up.
#include <memory>
#include <set>
#include <utility>

#include <flyball/liveness.hpp>
#include <flyball/replicas.hpp>

#include "resilience/replicas/core.hpp"
#include "support/require.hpp"

namespace flyball {
namespace {

liveness_options marking_replicas(const replica_set& replicas, detail::replica_core& core,
                                  liveness_options options) {
  detail::require(options.probing.set == node_set::fixed,
                  "replicas need node_set::fixed, or one that failed would never come back");
  const auto names = std::make_shared<std::set<std::string>>();
  for (const replica_status& one : replicas.status()) names->insert(one.name);
  const auto mark_before = [&](auto& callback, bool down) {
    callback = [&core, names, down, users = std::move(callback)](const std::string& node) {
      if (names->contains(node)) {
        core.with_table(
            [&](detail::replica_table& table) { table.mark(node, down, detail::marker::monitor); });
        core.reschedule();
      }
      if (users) users(node);
    };
  };
  mark_before(options.on_failed, true);
  mark_before(options.on_recovered, false);
  return options;
}

}  // namespace

liveness_monitor::liveness_monitor(pool& workers, replica_set& replicas, liveness_options options)
    : liveness_monitor(workers, marking_replicas(replicas, *replicas.core_, std::move(options)),
                       [&core = *replicas.core_](const std::string& node) {
                         return core.with_table([&](const detail::replica_table& table) {
                           return table.is_down_by_monitor(node);
                         });
                       }) {
  for (const replica_status& one : replicas.status()) add(one.name);
}

}  // namespace flyball
