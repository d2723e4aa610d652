/* Turns, also above the limit, as in runtime/scheduler/worker_set_turns.cpp and waiting.cpp.

   The owner takes a lock of the user's, may block for a while, and then awaits two pieces of work.
   The rival awaits one piece and then wants the lock, in its slot. The tuner lowers the limit from
   two to one at any time, and may hold the pool while it does. If the owner gets no turn, the pool
   hangs: an invalid end state.

   Assertions say that no turn is given during a hold, that nobody stays in line while a slot is
   free, and that a waiter passes the line only until another task ends.

   Patience may run out at any look that finds no more tasks ended than the one before. The pieces'
   tickets are left out, but the rival's piece may be cancelled while it is in line.

   -DNO_PATIENCE, -DNO_EXPIRY and -DNO_HOLD_CHECK each remove one step that the protocol needs. */

#define POOLS 1
#define THREADS 3
#define WORKERS THREADS
#define has_line (len(line) > 0)
#include "worker_set.pml"

#define OWNER 0
#define RIVAL 1
#define BYSTANDER 2
#define UNSET 255

chan line = [THREADS] of { byte };
bool in_line[WORKERS], overtakes[WORKERS];
byte others_had_ended[WORKERS] = UNSET;
byte ended_by[WORKERS];
hidden byte served;

bool user_lock;
byte finished;
/* Sets, for the assertion only: who has been let above the limit, and who has seen a task end since. */
byte above, outrun;

#define ended_besides(w) (ended_by[0] + ended_by[1] + ended_by[2] - ended_by[w])
#define is_next (line?[eval(me)] && !pool[0].suspended)

inline give_turn() {
  assert(!pool[0].suspended);
  line?served;
  put_on_limit(0, served);
  in_line[served] = false
}

inline give_turns() {
  do
  :: has_line && !pool[0].suspended && pool[0].holding < pool[0].limit -> give_turn()
  :: else -> break
  od;
  skip
}

inline start_up() { skip }

inline forget() {
  others_had_ended[me] = UNSET;
  above = above & ~only(me);
  outrun = outrun & ~only(me)
}

inline before_sleep() {
  overtakes[me] = false;
  forget()
}

inline readmit() {
  put_on_limit(0, me);
  overtakes[me] = pool[0].holding == pool[0].limit + 1;
  forget();
  republish_and_wake(0)
}

inline book() {
  ended_by[me]++;
  outrun = outrun | above & ~only(me)
}

inline await_turn() {
  d_step {
    ended = ended_besides(me);
#ifndef NO_EXPIRY
    overtakes[me] = overtakes[me] && (others_had_ended[me] == UNSET || others_had_ended[me] == ended);
#endif
    others_had_ended[me] = ended;
    if
#ifndef NO_HOLD_CHECK
    :: overtakes[me] && !pool[0].suspended && !has_line ->
#else
    :: overtakes[me] && !has_line ->
#endif
      assert(!pool[0].suspended && !has(outrun, me));
      above = above | only(me);
      put_on_limit(0, me);
      ended = UNSET
    :: else ->
      take_off_limit(0, me);
      in_line[me] = true;
      line!me
    fi;
    republish_and_wake(0)
  };
  do
  :: ended == UNSET -> break
  :: d_step { ended != UNSET && !in_line[me] -> ended = UNSET; republish_and_wake(0) }
  :: d_step { is_next && ended != ended_besides(me) -> ended = ended_besides(me) }
  :: d_step {
      /* still_wanted() says no. */
      in_line[me] && task == RIVAL ->
      line??eval(me);
      in_line[me] = false;
      ended = UNSET;
      republish_and_wake(0)
    }
#ifndef NO_PATIENCE
  :: d_step {
      is_next && ended == ended_besides(me) ->
      assert(pool[0].holding >= pool[0].limit);
      overtakes[me] = true;
      others_had_ended[me] = ended;
      above = above | only(me);
      outrun = outrun & ~only(me);
      give_turn();
      ended = UNSET;
      republish_and_wake(0)
    }
#endif
  od
}

inline execute() {
  if
  :: task == OWNER ->
    d_step { !user_lock -> user_lock = true; pieces = 2 };
    if
    :: d_step { take_off_limit(0, me); republish_and_wake(0) }; d_step { readmit() }
    :: true
    fi
  :: task == RIVAL -> pieces = 1
  :: else
  fi;
  do
  :: pieces > 0 ->
    /* has_turn(), which says no to a line once the turn has lasted 50 ms. */
    if
    :: !over_limit(0)
    :: must_yield(0) -> await_turn()
    fi;
    /* Without a turn it returns to its slot, and otherwise runs the piece. */
    atomic {
      pieces--;
      if
      :: off_limit[me] -> readmit()
      :: else -> book()
      fi
    }
  :: else -> break
  od;
  if
  :: task == OWNER -> user_lock = false
  :: task == RIVAL -> !user_lock
  :: task == BYSTANDER
  fi;
  atomic { finished++; book() }
}

proctype worker(byte home, me) {
  byte task, pieces, ended = UNSET;
  serve()
}

inline steer(hold) {
  pool[0].limit = 1;
  pool[0].suspended = hold;
  republish_and_wake(0)
}

init {
  atomic {
    pool[0].limit = 2;
    pool[0].max_threads = THREADS;
    pool[0].queue = only(OWNER) | only(RIVAL) | only(BYSTANDER);
    republish_and_wake(0);
    run worker(0, 0); run worker(0, 1); run worker(0, 2)
  };
  if
  :: d_step { steer(true) }
  :: true
  fi;
  d_step { steer(false) };
  finished == 3
}
