//! The audit's controller, driven by simulated searches whose chance of a miss is known.

use dbin_core::audit::{Controller, MIN_LEARNED, Sampling, Step, Verdict};
use dbin_core::search::{Answer, AuditReport, Request};
use dbin_core::target::Target;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus as Random;

const GENERATION: u64 = 7;
const TARGET: Target = Target::Tolerance(0.95);
/// The chance of a miss under a calibration that suits the queries.
const CALIBRATED: f64 = 0.04;
/// A check takes as long as this many searches.
const CHECK_COST: f64 = 30.0;

#[derive(Clone, Copy)]
struct Traffic {
    /// The chance of a miss under the table's calibration.
    miss: f64,
    profile: f32,
    distinct: u32,
}

const LIKE_ROWS: Traffic = Traffic { miss: CALIBRATED, profile: 0.0, distinct: u32::MAX };
const QUESTIONS: Traffic = Traffic { miss: 0.12, profile: 0.3, distinct: u32::MAX };

struct Simulation {
    controller: Controller,
    random: Random,
    checks: u32,
    calibrations: u32,
}

impl Simulation {
    fn new(seed: u64) -> Self {
        Self { controller: Controller::default(), random: Random::seed_from_u64(seed), checks: 0, calibrations: 0 }
    }

    fn miss(&self, traffic: Traffic) -> f64 {
        let unscaled = if self.controller.has_learned() { traffic.miss.min(CALIBRATED) } else { traffic.miss };
        unscaled / f64::from(self.controller.strictness())
    }

    fn serve(&mut self, traffic: Traffic, searches: u32) {
        for _ in 0..searches {
            let profile = [traffic.profile + self.random.random::<f32>(), 0.0];
            let report = AuditReport { profile: Some(profile), ..AuditReport::default() };
            self.controller.served(GENERATION, Request::new(10, TARGET), &Answer { report, ..Answer::default() }, 1.0);
            let check = match self.controller.sampling() {
                Sampling::Eager => self.controller.wants_checks(),
                Sampling::Steady(rate) if self.random.random_bool(rate) => true,
                Sampling::Steady(_) => continue,
            };
            self.controller.received(false, 100, self.controller.wants_queries());
            if check {
                let luck = self.random.random::<f64>();
                let (missed, would_have) = (luck < self.miss(traffic), luck < traffic.miss);
                self.controller.checked(Verdict::new(TARGET, 10, missed.into(), would_have.into(), false));
                self.controller.spent(CHECK_COST, 1);
                self.checks += 1;
            }
            match self.controller.step(GENERATION) {
                Some(Step::Learn) if traffic.distinct < MIN_LEARNED => _ = self.controller.could_not_learn(GENERATION),
                Some(Step::Learn) => {
                    self.calibrations += 1;
                    self.controller.learned(GENERATION);
                }
                _ => _ = self.controller.lets_go_of_queries(),
            }
        }
    }
}

#[test]
fn an_index_that_keeps_its_promise_is_seldom_corrected_and_soon_audited_within_the_budget() {
    let mut corrected = 0;
    for seed in 0..100 {
        let mut simulation = Simulation::new(seed);
        simulation.serve(LIKE_ROWS, 10_000);
        corrected += u32::from(simulation.calibrations > 0);
        simulation.checks = 0;
        simulation.serve(LIKE_ROWS, 100_000);
        assert!((10..100).contains(&simulation.checks), "seed {seed}: {} checks", simulation.checks);
    }
    assert!(corrected <= 3, "{corrected}");
}

#[test]
fn a_shortfall_is_mended_within_5_000_searches_and_the_correction_lapses_afterwards() {
    for seed in 0..100 {
        let mut simulation = Simulation::new(seed);
        simulation.serve(LIKE_ROWS, if seed % 2 == 0 { 0 } else { 20_000 + seed as u32 });
        simulation.calibrations = 0;
        simulation.serve(QUESTIONS, 5_000);
        assert_eq!(simulation.miss(QUESTIONS), CALIBRATED, "seed {seed}");
        assert!(simulation.calibrations <= 4, "seed {seed}");
        simulation.serve(QUESTIONS, 200_000);
        assert!(simulation.controller.has_learned(), "seed {seed}");
        simulation.serve(LIKE_ROWS, 10_000_000 / if seed < 5 { 1 } else { 1_000 });
        assert!(seed >= 5 || !simulation.controller.is_corrected(), "seed {seed}");
    }
}

#[test]
fn a_shortfall_that_no_profile_betrays_is_found_by_steady_checks() {
    let (mut simulation, hidden) = (Simulation::new(1), Traffic { profile: 0.0, ..QUESTIONS });
    simulation.serve(LIKE_ROWS, 20_000);
    simulation.serve(hidden, 3_000_000);
    assert_eq!(simulation.miss(hidden), CALIBRATED);
}

#[test]
fn queries_too_few_to_calibrate_on_get_stricter_thresholds_and_the_audit_settles() {
    for seed in 0..50 {
        let (mut simulation, few) = (Simulation::new(seed), Traffic { miss: 0.4, distinct: 50, ..QUESTIONS });
        simulation.serve(few, 20_000);
        assert!((0.012..0.06).contains(&simulation.miss(few)), "seed {seed}: {}", simulation.miss(few));
        assert!(matches!(simulation.controller.sampling(), Sampling::Steady(_)), "seed {seed}");
    }
}
