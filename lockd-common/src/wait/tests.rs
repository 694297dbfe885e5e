use super::*;

const MS: u64 = 1_000_000;

struct Plain;

impl Atomics for Plain {
    fn add(word: &mut u64, amount: u64) -> u64 {
        core::mem::replace(word, word.wrapping_add(amount))
    }

    fn exchange(word: &mut u64, expected: u64, new: u64) -> u64 {
        core::mem::replace(word, if *word == expected { new } else { *word })
    }
}

fn lock(counts: &mut SleepCounts) -> Lock<'_, Plain> {
    Lock::new(counts, None)
}

/// One sleep, which is woken `how` and gets a CPU at once.
fn nap(wait: &mut Wait, counts: &mut SleepCounts, [from, until]: [u64; 2], how: State) {
    wait.sleep(&mut lock(counts), from);
    assert!(wait.wake::<Plain>(&mut counts.queue, how, until));
    wait.resume(&mut lock(counts), until, false);
}

fn retried() -> Wait {
    Wait {
        is_retried: 1,
        lock: 7,
        ..Wait::default()
    }
}

#[test]
fn a_plain_sleep_is_one_wait_however_it_ends() {
    let (mut wait, mut counts) = (Wait::default(), SleepCounts::default());
    nap(&mut wait, &mut counts, [MS, 3 * MS], State::Released);
    nap(&mut wait, &mut counts, [3 * MS, 23 * MS], State::Woken);
    assert_eq!(
        (counts.begun, counts.ended, counts.wait_ns),
        (2, 2, 22 * MS)
    );
    assert_eq!([2, 20].map(|ms| counts.waits[bucket_of(ms * MS)]), [1, 1]);
    assert!(wait.is(State::Idle));
    assert_eq!(
        (counts.queue.waiters.away, counts.queue.hold.asleep),
        (0, 0)
    );
    assert_eq!(counts.queue.waiters.total(99 * MS).div_ceil(MS), 22);
}

#[test]
fn the_sleeps_of_a_retried_wait_are_one_wait_and_one_hold() {
    let (mut wait, mut counts) = (retried(), SleepCounts::default());
    nap(&mut wait, &mut counts, [MS, 6 * MS], State::Woken);
    assert_eq!((counts.ended, counts.wait_ns), (0, 5 * MS));
    assert!(wait.continues(7, 7 * MS));
    assert!(!wait.continues(8, 7 * MS) && !wait.continues(7, 8 * MS));
    nap(&mut wait, &mut counts, [7 * MS, 14 * MS], State::Released);
    assert_eq!((counts.ended, counts.waits[bucket_of(12 * MS)]), (1, 1));
    assert_eq!((wait.since, counts.queue.hold.since), (MS, MS));
}

#[test]
fn a_waiter_that_loses_its_cpu_between_two_sleeps_has_not_given_up() {
    let (mut wait, mut counts) = (retried(), SleepCounts::default());
    nap(&mut wait, &mut counts, [MS, 6 * MS], State::Woken);
    wait.excuse(20 * MS);
    assert!(wait.continues(7, 27 * MS) && !wait.continues(7, 28 * MS));
    wait.sleep(&mut lock(&mut counts), 27 * MS);
    wait.excuse(5 * MS);
    wait.resume(&mut lock(&mut counts), 37 * MS, false);
    assert_eq!((wait.since, counts.wait_ns), (MS, 15 * MS));
}

#[test]
fn a_timeout_that_no_hook_saw_is_no_release() {
    let (mut wait, mut counts) = (retried(), SleepCounts::default());
    wait.sleep(&mut lock(&mut counts), MS);
    wait.resume(&mut lock(&mut counts), MS + STANDSTILL_NS, false);
    let hold = counts.queue.hold;
    assert_eq!((hold.since, hold.released_at), (MS, 0));
}

#[test]
fn a_hold_that_no_one_waited_for_may_have_ended() {
    let (mut wait, mut counts) = (Wait::default(), SleepCounts::default());
    nap(&mut wait, &mut counts, [MS, 2 * MS], State::Woken);
    wait.sleep(&mut lock(&mut counts), 50 * MS);
    assert_eq!(counts.queue.hold.since, 50 * MS);
}

#[test]
fn a_sleeper_is_woken_once_and_a_missed_wake_up_ends_the_hold() {
    let (mut wait, mut counts) = (Wait::default(), SleepCounts::default());
    wait.sleep(&mut lock(&mut counts), MS);
    wait.resume(&mut lock(&mut counts), 2 * MS, false);
    let hold = counts.queue.hold;
    assert_eq!((hold.asleep, hold.since, hold.released_at), (0, 0, 2 * MS));
    assert!(!wait.wake::<Plain>(&mut counts.queue, State::Released, 3 * MS));
}

#[test]
fn a_late_wake_up_strands_those_behind_it() {
    let (mut waits, mut counts) = ([Wait::default(); 3], SleepCounts::default());
    for wait in &mut waits {
        wait.sleep(&mut lock(&mut counts), MS);
    }
    waits[0].wake::<Plain>(&mut counts.queue, State::Released, 2 * MS);
    (counts.queue.hold.since, counts.queue.hold.released_at) = (0, 2 * MS);
    waits[0].resume(&mut lock(&mut counts), 6 * MS, false);
    assert_eq!(
        (counts.holds.late_wakes, counts.holds.late_waiting_ns),
        (1, 12 * MS)
    );
    assert_eq!(counts.queue.hold.since, 6 * MS);
}

#[test]
fn a_doomed_sleeper_says_for_how_long_the_lock_stood_still() {
    let (mut wait, mut counts) = (retried(), SleepCounts::default());
    wait.sleep(&mut lock(&mut counts), MS);
    counts.queue.hold.released_at = 4 * MS;
    wait.resume(&mut lock(&mut counts), 10 * MS, true);
    assert_eq!(
        (counts.abandoned_ns, counts.ended, counts.wait_ns),
        (6 * MS, 1, 9 * MS)
    );
}

#[test]
fn a_withdrawn_sleeper_leaves_both_queues_and_no_count() {
    let (mut wait, mut counts, mut shared) = (retried(), SleepCounts::default(), Queue::default());
    wait.sleep(&mut Lock::<Plain>::new(&mut counts, Some(&mut shared)), MS);
    assert_eq!(
        (
            shared.waiters.away,
            shared.hold.asleep,
            counts.queue.hold.asleep
        ),
        (1, 1, 0)
    );
    for _ in 0..2 {
        wait.withdraw(
            &mut Lock::<Plain>::new(&mut counts, Some(&mut shared)),
            5 * MS,
        );
        assert_eq!(
            (
                shared.waiters.away,
                shared.hold.asleep,
                counts.queue.waiters.away
            ),
            (0, 0, 0)
        );
        assert_eq!((counts.begun, counts.ended, counts.wait_ns), (0, 0, 0));
    }
}
