#include <flyball/tbb.hpp>

#include <utility>

#include "scheduler/scheduler.hpp"

namespace flyball::detail {

void post_without_waiting(pool& workers, task&& work) {
  scheduler_of(workers).post(std::move(work), priority::normal, when_full::exceed);
}

}  // namespace flyball::detail
