// The queue on synthetic machines of 64 and 256 processors, with one thread playing every worker.
#include <algorithm>
#include <map>
#include <numeric>
#include <random>
#include <set>
#include <vector>

#include "helpers.hpp"
#include "scheduler/task_queue.hpp"

namespace flyball::test {
namespace {

using detail::neighbourhoods;
using detail::task_queue;

struct synthetic_machine {
  const char* description;
  unsigned processors;
  unsigned per_cache;  // level 3
  unsigned per_node;

  friend std::ostream& operator<<(std::ostream& out, const synthetic_machine& one) {
    return out << one.processors;
  }
};

class Stealing : public testing::TestWithParam<synthetic_machine> {
 protected:
  static constexpr unsigned outsider = 9999;

  // Workers run on whichever processors, so their numbers say nothing.
  Stealing() : workers_(GetParam().processors) {
    std::vector<unsigned> numbers(workers_.size());
    std::iota(numbers.begin(), numbers.end(), 0);
    std::shuffle(numbers.begin(), numbers.end(), std::minstd_rand(7));
    for (unsigned processor = 0; processor < workers_.size(); ++processor) {
      workers_[processor] = queue_.reader_for(numbers[processor]);
      move(processor, processor);
    }
  }

  void move(unsigned worker, unsigned processor) { queue_.note_place(workers_[worker], processor); }

  void post(unsigned from, int count) {
    detail::lane& target =
        queue_.lane_for(priority::normal, from == outsider ? nullptr : &workers_[from]);
    const std::lock_guard end(target.back_lock());
    target.grant(count);
    for (; count > 0; --count) target.post(detail::task([this, from] { ++taken_[from]; }));
  }

  // How many came from each poster.
  std::map<unsigned, int> steal(unsigned thief, int count) {
    bool moved = false;
    for (detail::task next; count > 0 && queue_.take(workers_[thief], 1, next, moved); --count)
      next();
    return std::exchange(taken_, {});
  }

  [[nodiscard]] task_queue& queue() { return queue_; }
  [[nodiscard]] const neighbourhoods& machine() const { return machine_; }

 private:
  neighbourhoods machine_ = neighbourhoods::synthetic(GetParam().description);
  task_queue queue_{1U << 20U, GetParam().processors, machine_};
  std::vector<task_queue::reader> workers_;
  std::map<unsigned, int> taken_;
};

INSTANTIATE_TEST_SUITE_P(
    Machines, Stealing,
    testing::Values(synthetic_machine{"pack:2 [numa] l3:4 l2:4 core:1 pu:2", 64, 8, 32},
                    synthetic_machine{"pack:2 numa:4 l3:2 l2:8 core:1 pu:2", 256, 16, 32}));

TEST_P(Stealing, DistanceGrowsFromSiblingToCacheToNodeToBeyond) {
  const synthetic_machine shape = GetParam();
  EXPECT_EQ(machine().distance(0, 1), 0);
  EXPECT_LT(machine().distance(0, 1), machine().distance(0, 2));
  EXPECT_EQ(machine().distance(0, 2), machine().distance(0, shape.per_cache - 1));
  EXPECT_LT(machine().distance(0, 2), machine().distance(0, shape.per_cache));
  EXPECT_LT(machine().distance(0, shape.per_cache), machine().distance(0, shape.per_node));
  EXPECT_EQ(machine().distance(0, shape.processors - 1), 4);
  EXPECT_EQ(machine().distance(0, shape.processors), 4);
}

TEST_P(Stealing, EveryWorkerAndAsManyStandInsHaveALaneOfTheirOwn) {
  std::set<const detail::lane*> homes;
  for (unsigned i = 0; i < 2 * GetParam().processors; ++i) homes.insert(queue().reader_for(i).home);
  EXPECT_EQ(homes.size(), 2 * GetParam().processors);
}

TEST_P(Stealing, PrefersTheSameCacheAndThenTheSameNode) {
  const synthetic_machine shape = GetParam();
  for (unsigned far = shape.per_node; far < shape.processors; ++far) post(far, 100);
  post(shape.per_cache, 1000);
  EXPECT_GE(steal(0, 400)[shape.per_cache], 320);
  post(2, 1000);
  EXPECT_GE(steal(0, 400)[2], 320);
  move(0, shape.processors - 1);
  auto taken = steal(0, 100);
  EXPECT_GE(taken[shape.processors - 1] + taken[shape.processors - 2], 75);
}

TEST_P(Stealing, StarvesNeitherFarLanesNorOutsideOnes) {
  const unsigned far = GetParam().processors - 1;
  for (const unsigned from : {1U, far, outsider}) post(from, 3000);
  auto taken = steal(0, 3000);
  EXPECT_EQ(taken[outsider], 1000);
  EXPECT_GE(taken[far], 60);
}

TEST_P(Stealing, AnyThiefFindsALoneTaskInAnyLane) {
  const unsigned count = GetParam().processors;
  for (unsigned victim = 0; victim < count; ++victim) {
    post(victim, 1);
    EXPECT_TRUE(queue().may_have_work());
    EXPECT_EQ(queue().size(), 1);
    EXPECT_EQ(steal(victim * 37 % count, 2)[victim], 1);
    EXPECT_TRUE(queue().empty());
  }
}

TEST(Neighbourhoods, DoNotMatterWhereAllAreEquallyNear) {
  EXPECT_FALSE(neighbourhoods::synthetic("pack:1 l3:1 l2:16 core:1 pu:1").matter());
  EXPECT_FALSE(neighbourhoods::synthetic("nonsense").matter());
}

}  // namespace
}  // namespace flyball::test
