//! The probability that a point of a diagonal Gaussian falls in the query ball.
//!
//! For x ~ N(μ, diag(λ)) and δ = q − μ, the squared distance ‖x − q‖² is Σ λⱼ χ²(nⱼ, νⱼ): a weighted sum of
//! non-central chi-squares, one for each group of nⱼ coordinates that share the variance λⱼ, with νⱼ = Σ δ²/λⱼ.
//! Coordinates of zero variance only use up some of the squared radius; call what is left t. With aⱼ = t/2λⱼ,
//!
//! ```text
//! P = 1/2πi ∫ exp(φ(z)) dz/z,    φ(z) = z − Σ [nⱼ/2 · ln(1 + z/aⱼ) + νⱼ/2 · z/(aⱼ + z)]
//! ```
//!
//! along any upward line to the right of 0. Three methods evaluate this, all in log space:
//!
//! | module | method | used |
//! | --- | --- | --- |
//! | `series` | Ruben's series | up to 100 dimensions, where it is short and P is not close to 1 |
//! | `saddle` | the Lugannani–Rice approximation | above 100 dimensions, where its error estimate is small |
//! | `contour` | quadrature on the path of steepest descent | everywhere else |
//!
//! The error in ln P is below 1e-6 up to 100 dimensions and below 0.01 above, or about 1e-13 of ln P if that is
//! more. Close to P = 1 it is the complement that is computed, so the same bounds hold for ln(1 − P).

mod contour;
mod distribution;
mod quadratic;
mod saddle;
mod series;

pub use self::distribution::Ball;
