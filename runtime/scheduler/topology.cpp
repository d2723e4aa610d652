#include "scheduler/topology.hpp"

#include <hwloc.h>

#include <algorithm>
#include <cmath>
#include <fstream>
#include <memory>
#include <sstream>
#include <string>
#include <thread>
#include <utility>

#include "support/text.hpp"

namespace flyball::detail {
namespace {

using bitmap = std::unique_ptr<hwloc_bitmap_s, decltype(&hwloc_bitmap_free)>;

// Null if it fails. Without a description it is this machine's.
hwloc_topology_t load_topology(const std::string& synthetic = {}) {
  hwloc_topology_t topology = nullptr;
  if (hwloc_topology_init(&topology) != 0) return nullptr;
  hwloc_topology_set_all_types_filter(topology, HWLOC_TYPE_FILTER_KEEP_NONE);
  for (const auto type : {HWLOC_OBJ_CORE, HWLOC_OBJ_L2CACHE, HWLOC_OBJ_L3CACHE, HWLOC_OBJ_PACKAGE})
    hwloc_topology_set_type_filter(topology, type, HWLOC_TYPE_FILTER_KEEP_ALL);
  // A NUMA node that is smaller than a package hangs from one of these.
  hwloc_topology_set_type_filter(topology, HWLOC_OBJ_GROUP, HWLOC_TYPE_FILTER_KEEP_STRUCTURE);
  // The allowed set can change later, and the thread's binding always reflects it.
  hwloc_topology_set_flags(
      topology, HWLOC_TOPOLOGY_FLAG_INCLUDE_DISALLOWED | HWLOC_TOPOLOGY_FLAG_DONT_CHANGE_BINDING);
  if ((synthetic.empty() || hwloc_topology_set_synthetic(topology, synthetic.c_str()) == 0) &&
      hwloc_topology_load(topology) == 0)
    return topology;
  hwloc_topology_destroy(topology);
  return nullptr;
}

// Loading takes milliseconds, so it is done once. Never destroyed, as static pools use it at exit.
hwloc_topology_t machine() {
  static hwloc_topology* const loaded = load_topology();
  return loaded;
}

bool lists(const std::string& commas, const std::string& name) {
  return ("," + commas + ",").find("," + name + ",") != std::string::npos;
}

// mountinfo writes a space, tab, newline or backslash in a path as \ and three octal digits.
std::string without_escapes(const std::string& field) {
  std::string path;
  for (std::size_t at = 0; at < field.size(); ++at) {
    const std::string digits = field[at] == '\\' ? field.substr(at + 1, 3) : "";
    if (digits.size() == 3 && digits.find_first_not_of("01234567") == std::string::npos) {
      path += static_cast<char>(std::stoi(digits, nullptr, 8));
      at += digits.size();
    } else {
      path += field[at];
    }
  }
  return path;
}

// The group's path from /proc/self/cgroup, whose lines are "id:controllers:path".
std::optional<std::filesystem::path> own_group(const std::filesystem::path& root, bool unified,
                                               const std::string& controller) {
  std::ifstream file(root / "proc/self/cgroup");
  for (std::string id, controllers, path; std::getline(file, id, ':') &&
                                          std::getline(file, controllers, ':') &&
                                          std::getline(file, path);) {
    if (unified ? controllers.empty() : lists(controllers, controller)) return path;
  }
  return std::nullopt;
}

std::optional<double> quota_in(const std::filesystem::path& folder, bool unified) {
  std::string quota;
  std::string period;
  if (unified) {
    std::ifstream(folder / "cpu.max") >> quota >> period;
  } else {
    std::ifstream(folder / "cpu.cfs_quota_us") >> quota;
    std::ifstream(folder / "cpu.cfs_period_us") >> period;
  }
  const long long time = parse_number<long long>(quota).value_or(0);
  const long long per = parse_number<long long>(period).value_or(0);
  if (time <= 0 || per <= 0) return std::nullopt;
  return static_cast<double>(time) / static_cast<double>(per);
}

}  // namespace

neighbourhoods::neighbourhoods(hwloc_topology* topology) {
  constexpr std::array<hwloc_obj_type_t, kinds> types{HWLOC_OBJ_L2CACHE, HWLOC_OBJ_L3CACHE,
                                                      HWLOC_OBJ_NUMANODE, HWLOC_OBJ_PACKAGE};
  if (topology == nullptr) return;
  const int processors = hwloc_get_nbobjs_by_type(topology, HWLOC_OBJ_PU);
  for (std::size_t kind = 0; kind < kinds; ++kind) {
    // One for all, or one for each, tells nothing.
    const int count = hwloc_get_nbobjs_by_type(topology, types[kind]);
    if (count <= 1 || count >= processors) continue;
    hwloc_obj_t domain = nullptr;
    while ((domain = hwloc_get_next_obj_by_type(topology, types[kind], domain)) != nullptr) {
      for (int unit = -1; (unit = hwloc_bitmap_next(domain->cpuset, unit)) >= 0;) {
        const auto number = static_cast<std::size_t>(unit);
        domains_.resize(std::max(domains_.size(), number + 1));
        domains_[number][kind] = domain->logical_index;
      }
    }
  }
}

const neighbourhoods& neighbourhoods::of_this_machine() {
  static const auto* const found = new neighbourhoods(machine());
  return *found;
}

neighbourhoods neighbourhoods::synthetic(const std::string& description) {
  const std::unique_ptr<hwloc_topology, decltype(&hwloc_topology_destroy)> topology(
      load_topology(description), hwloc_topology_destroy);
  return neighbourhoods(topology.get());
}

unsigned neighbourhoods::distance(unsigned one, unsigned other) const {
  if (std::max(one, other) >= domains_.size()) return kinds;
  unsigned apart = 0;
  for (std::size_t kind = 0; kind < kinds; ++kind)
    apart += domains_[one][kind] != domains_[other][kind] ? 1U : 0U;
  return apart;
}

std::vector<unsigned> allowed_processors() {
  std::vector<hwloc_obj_t> found;
  const bitmap allowed(hwloc_bitmap_alloc(), hwloc_bitmap_free);
  if (machine() != nullptr && allowed &&
      hwloc_get_cpubind(machine(), allowed.get(), HWLOC_CPUBIND_THREAD) == 0) {
    hwloc_obj_t unit = nullptr;
    while ((unit = hwloc_get_next_obj_inside_cpuset_by_type(machine(), allowed.get(), HWLOC_OBJ_PU,
                                                            unit)) != nullptr) {
      found.push_back(unit);
    }
  }
  std::ranges::sort(found, {}, [](hwloc_obj_t unit) {
    return std::pair(unit->parent->type == HWLOC_OBJ_CORE ? unit->sibling_rank : 0,
                     unit->logical_index);
  });
  std::vector<unsigned> processors(found.size());
  std::ranges::transform(found, processors.begin(), &hwloc_obj::os_index);
  return processors;
}

void bind_this_thread(const std::vector<unsigned>& processors) {
  const bitmap wanted(hwloc_bitmap_alloc(), hwloc_bitmap_free);
  if (machine() == nullptr || !wanted) return;
  for (const unsigned processor : processors) hwloc_bitmap_set(wanted.get(), processor);
  hwloc_set_cpubind(machine(), wanted.get(), HWLOC_CPUBIND_THREAD);
}

std::vector<control_group> control_groups(const std::string& controller,
                                          const std::filesystem::path& root) {
  std::vector<control_group> groups;
  std::ifstream mounts(root / "proc/self/mountinfo");
  // "id parent device mounted-root mount-point options ... - type source super-options"
  for (std::string line; std::getline(mounts, line);) {
    const std::size_t dash = line.find(" - cgroup");
    if (dash == std::string::npos) continue;
    std::string skipped;
    std::string mounted_root;
    std::string mount_point;
    std::string type;
    std::string controllers;
    std::istringstream(line) >> skipped >> skipped >> skipped >> mounted_root >> mount_point;
    std::istringstream(line.substr(dash)) >> skipped >> type >> skipped >> controllers;
    const bool unified = type == "cgroup2";
    if (!unified && !lists(controllers, controller)) continue;
    mounted_root = without_escapes(mounted_root);
    mount_point = without_escapes(mount_point);

    std::filesystem::path folder = root / std::filesystem::path(mount_point).relative_path();
    groups.push_back({folder, unified});
    for (const auto& part :
         own_group(root, unified, controller).value_or("/").lexically_relative(mounted_root)) {
      if (part == ".." || part == ".") break;
      folder /= part;
      groups.push_back({folder, unified});
    }
  }
  return groups;
}

std::optional<double> cpu_quota(const std::filesystem::path& root) {
  std::optional<double> tightest;
  for (const auto& [folder, unified] : control_groups("cpu", root)) {
    if (const auto quota = quota_in(folder, unified)) {
      tightest = std::min(*quota, tightest.value_or(*quota));
    }
  }
  return tightest;
}

std::size_t usable_cores(const std::filesystem::path& root) {
  std::size_t cores = allowed_processors().size();
  if (cores == 0) cores = std::max(1U, std::thread::hardware_concurrency());
  const double quota = std::ceil(cpu_quota(root).value_or(static_cast<double>(cores)));
  return static_cast<std::size_t>(std::min(quota, static_cast<double>(cores)));
}

}  // namespace flyball::detail
