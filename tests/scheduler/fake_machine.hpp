// A folder that stands for the root of the file system.
#pragma once

#include <string>

#include "helpers.hpp"

namespace flyball::test {

class fake_machine : public scratch {
 protected:
  void leave_free(int mib) {
    write("proc/meminfo", "MemTotal: 1 kB\nMemAvailable: " + std::to_string(1024 * mib) + " kB\n");
  }
  void join_cgroup() {
    write("proc/self/mountinfo", "1 1 0:1 / /cg rw - cgroup2 cgroup2 rw\n");
    write("proc/self/cgroup", "0::/job\n");
  }
};

}  // namespace flyball::test
