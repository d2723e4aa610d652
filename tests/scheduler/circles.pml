/* Waits between two pools, as in runtime/scheduler/foreign_wait.cpp, waiting.cpp and scheduler.cpp.

   Even tasks belong to pool 0 and odd ones to pool 1. A task may wait for a future of the other
   pool, with or without a deadline, for that pool to be idle, or for room in its queue. init lists
   the cases, each with and without threads to spare. A jam that nobody breaks is an invalid end
   state. An assertion says that a guest is let in only for work that could not start otherwise.

   The register's mutex keeps waits from being added and removed, but tasks go on ending under it.
   So each reading of a pool's waits, and each call to a worker set, is a step of its own.

   A waiter looks any number of times, and patience may run out at any look. It then rests until
   nothing else can move and looks once more, so that looking for ever shows as a hang.

   -DNO_GUEST, -DNO_SELF_WAIT, -DNO_DEADLINE_CHECK, -DNO_RECOUNT, -DNO_REFUSAL and -DNO_OVERDRAFT
   each remove one step that the protocol needs. */

#define POOLS 2
#define THREADS 2
#define TASKS 5
#define WORKERS (POOLS * THREADS + TASKS)
#define has_line false
#include "worker_set.pml"

/* A bystander runs until task 0 has ended. One that waits for room has posted its child, and goes
   on to post SECOND_CHILD. */
mtype = { plain, bystander, on_future, on_deadline, on_idle, on_room };
#define SECOND_CHILD 4
mtype kind[TASKS] = plain;
byte child[TASKS], runner[TASKS];

/* Sets of tasks. Only tasks 0 to 2 wait. Bits 5 and 6 stand for all the tasks of a pool. */
byte posted, claimed, done, listed, gave_up;
#define tasks_of(p) (21 << (p) & 31)
#define whole(p) only(TASKS + (p))
#define those(test) (test(0) | test(1) << 1 | test(2) << 2)

/* What a wait needs, and whether it is over, timed, in a slot, or held up by `causes`. */
byte needs[3];
#define is_over(t) ((needs[t] & done) != 0)
#define is_timed(t) (kind[t] == on_deadline)
#define is_in_slot(t) (!off_limit[runner[t]])
#define is_held_up(t) ((needs[t] & causes) != 0)

#ifdef NO_DEADLINE_CHECK
#define waits_in(p, for_good) (listed & tasks_of(p) & ~those(is_over))
#else
#define waits_in(p, for_good) (listed & tasks_of(p) & ~those(is_over) & ~(for_good * those(is_timed)))
#endif
#define workers_stand_still(p, n) \
  (pool[p].holding <= (n) && (pool[p].holding >= pool[p].slots || !pool[p].queue))
#define is_idle(p) (pool[p].holding + pool[p].excused == 0 && !pool[p].queue)

/* The register's mutex, and the variables of whoever holds it. */
bool register_locked, still, deadlocked;
byte waits, causes, over_before;
hidden byte can_end, round, i, n;

#define own (self % 2)
#define target (1 - self % 2)
#define guest (POOLS * THREADS + child[self])

inline give_turns() { skip }
inline start_up() { skip }
inline before_sleep() { skip }

/* A ticket is spent if a guest has claimed its work. */
inline execute() {
  if
  :: d_step { !has(claimed, task) -> claimed = claimed | only(task); runner[task] = me }; has(done, task)
  :: else
  fi
}

proctype worker(byte home, me) {
  byte task;
  serve()
}

/* Leaves its answer in `still`. */
inline stands_still(p, for_good) {
  d_step { waits = waits_in(p, for_good) & those(is_in_slot); still = false };
  d_step { still = workers_stand_still(p, size(waits)); waits = 0 }
}

inline all_stand_still(for_good) {
  stands_still(target, for_good);
  if
  :: still -> stands_still(own, for_good)
  :: else
  fi
}

/* Leaves in `waits` those of the target that cannot end before one of `causes` has. */
inline held_up_by() {
  waits = waits_in(target, true);
  d_step {
    waits = waits | waits_in(own, true);
    for (round : 1 .. 3) {
      causes = causes | (causes & tasks_of(0) -> whole(0) : 0) | (causes & tasks_of(1) -> whole(1) : 0);
      causes = causes | waits & those(is_held_up)
    };
    waits = waits & those(is_held_up) & tasks_of(target);
    causes = 0
  }
}

/* For the assertion only: the tasks that can end if no slot is lent. */
inline find_what_can_end() {
  can_end = done | claimed & ~listed;
  for (round : 1 .. TASKS) {
    for (i : 0 .. TASKS - 1) {
      n = listed & tasks_of(i % 2) & those(is_in_slot);
      if
      :: has(listed, i) && (kind[i] == on_deadline || needs[i] & can_end) ||
         has(posted & ~claimed, i) && (n & can_end || !workers_stand_still(i % 2, size(n))) ->
        can_end = can_end | only(i)
      :: else
      fi
    }
  };
  skip
}

/* lend_slot(), with the sleepers in `waits`. They are ordered by address, so any may be first. */
inline lend_slot(sleeper) {
  if
  :: waits && (pool[target].sleepers || pool[target].threads < pool[target].max_threads) ->
    take_off_limit(target, runner[sleeper]);
    gave_up = 0;
    republish_and_wake(target)
  :: else ->
    if
    :: visits && deadlocked ->
      find_what_can_end();
      assert(!has(can_end & ~claimed, child[self]));
      if
      :: waits -> take_off_limit(target, runner[sleeper])
      :: else
      fi;
      pool[target].guests++;
      pool[target].holding++;
      gave_up = 0;
      admitted = true;
      republish_and_wake(target)
    :: else
    fi
  fi
}

inline lock_register() {
  d_step { !register_locked -> register_locked = true }
}

inline unlock_register() {
  d_step { register_locked = false; still = false; deadlocked = false; waits = 0; over_before = 0; visits = false }
}

/* With two pools, circle_of() finds a circle if the target has an open wait. */
#define in_circle waits_in(target, false)

inline break_jam() {
  lock_register();
  if
  :: !in_circle -> goto looked
  :: else
  fi;
  if
  :: !pool[target].queue -> goto looked
  :: else
  fi;
  stands_still(target, false);
  if
  :: !still -> goto looked
  :: else
  fi;
  over_before = listed & those(is_over);
  all_stand_still(true);
#ifndef NO_SELF_WAIT
  /* waits_for_itself(). */
  if
  :: !still ->
    causes = waits_in(own, true);
    held_up_by();
    waits = waits & those(is_in_slot);
    d_step { still = waits && workers_stand_still(target, size(waits)); waits = 0 }
  :: else
  fi;
#endif
#ifdef NO_RECOUNT
  deadlocked = still;
#else
  deadlocked = still && (listed & those(is_over)) == over_before;
#endif
  if
  :: !deadlocked ->
    all_stand_still(false);
    if
    :: !still && !has(gave_up, self) -> goto looked
    :: true
    fi
  :: else
  fi;
  waits = waits_in(target, false) & those(is_in_slot);
  if
  :: d_step { lend_slot(first(waits)) }
  :: d_step { waits == (only(0) | only(2)) -> lend_slot(2) }
  fi;
looked:
  atomic { skip; unlock_register() }
}

/* Its ticket stays in the queue, unless tidy() sweeps it out. */
inline visit() {
  if
  :: d_step { !has(claimed, child[self]) -> claimed = claimed | only(child[self]); runner[child[self]] = guest };
    is_over(self)
  :: else
  fi;
  if
  :: pool[target].queue = pool[target].queue & ~claimed
  :: true
  fi;
  d_step {
    put_on_limit(target, guest);
    pool[target].holding--;
    pool[target].guests--;
    admitted = false;
    republish_and_wake(target)
  }
}

#define may_go_on (is_over(self) || kind[self] == on_deadline || \
  kind[self] == on_idle && is_idle(target) || kind[self] == on_room && !pool[target].queue)

proctype job(byte self) {
  bool wakes, visits, admitted, refused;
end:
  has(claimed, self);
  if
  :: kind[self] == plain -> goto finish
  :: kind[self] == bystander -> has(done, 0); goto finish
  :: kind[self] == on_idle
  :: else -> posted = posted | only(child[self]); post(target, child[self])
  fi;
  d_step { !register_locked -> listed = listed | only(self) };
  do
  :: may_go_on -> break
  :: !is_over(self) ->
look:
    if
    :: kind[self] == on_room ->
      /* closes_a_circle(). */
      lock_register();
#ifndef NO_OVERDRAFT
      if
      :: in_circle -> stands_still(target, false)
      :: else
      fi;
#endif
      atomic { refused = still; unlock_register() }
    :: kind[self] == on_idle ->
      /* holds_target_up(). */
      lock_register();
#ifndef NO_REFUSAL
      if
      :: in_circle -> causes = only(self); held_up_by()
      :: else
      fi;
#endif
      atomic { refused = waits != 0; unlock_register() }
    :: else ->
#ifndef NO_GUEST
      visits = kind[self] == on_future && !has(claimed, child[self])
#else
      skip
#endif
    fi;
    if
    :: refused -> break
    :: !refused && kind[self] != on_room -> break_jam()
    :: else
    fi;
    if
    :: admitted -> visit()
    :: else
    fi
  :: true ->
    if
    :: may_go_on -> break
    :: atomic { timeout && !has(gave_up, self) -> gave_up = gave_up | only(self) }; goto look
    fi
  od;
  atomic { !register_locked -> listed = listed & ~only(self); gave_up = 0; refused = false };
  /* return_to_slot(). */
  d_step {
    if
    :: off_limit[runner[self]] -> put_on_limit(own, runner[self]); republish_and_wake(own)
    :: else
    fi
  };
  if
  :: kind[self] == on_room -> posted = posted | only(SECOND_CHILD); post(target, SECOND_CHILD)
  :: else
  fi;
finish:
  atomic { done = done | only(self); runner[self] = 0 }
}

inline waits_for(t, how, other) {
  kind[t] = how;
  child[t] = other;
  needs[t] = (how == on_idle -> whole(1 - t % 2) : (how == on_room -> 0 : only(other)))
}

init {
  atomic {
    pool[0].limit = 1;
    pool[1].limit = 1;
    if
    /* For room in a queue that holds one task. */
    :: posted = 1; waits_for(0, on_future, 1); waits_for(1, on_room, 2)
    /* For an idle pool, which in the first case is waiting for the waiter. */
    :: posted = 1; waits_for(0, on_future, 1); waits_for(1, on_idle, 0)
    :: posted = 3; waits_for(0, on_idle, 0); waits_for(1, on_future, 2)
    /* There and back, while pool 1 also runs something else. */
    :: posted = 9; waits_for(0, on_future, 1); waits_for(1, on_future, 2); kind[3] = bystander;
      pool[1].limit = 2
    /* Crosswise, which is no deadlock with a deadline, or if pool 1 has a second slot. */
    :: posted = 3; waits_for(0, on_deadline, 3); waits_for(1, on_future, 2)
    :: posted = 3; waits_for(0, on_future, 3); waits_for(1, on_future, 2); pool[1].limit = 2
    :: posted = 3; waits_for(0, on_future, 3); waits_for(1, on_future, 2)
    /* There and back, and there again. */
    :: posted = 1; waits_for(0, on_future, 1); waits_for(1, on_future, 2); waits_for(2, on_future, 3)
    fi;
    if
    :: pool[0].max_threads = 1
    :: pool[0].max_threads = 2
    fi;
    if
    :: pool[1].limit == 1 -> pool[1].max_threads = 1
    :: pool[1].max_threads = 2
    fi;
    pool[0].queue = posted & tasks_of(0);
    pool[1].queue = posted & tasks_of(1);
    republish_and_wake(0);
    republish_and_wake(1);
    run worker(0, 0); run worker(0, 1); run worker(1, 2); run worker(1, 3);
    run job(0); run job(1); run job(2); run job(3); run job(4)
  };
  done == posted
}
