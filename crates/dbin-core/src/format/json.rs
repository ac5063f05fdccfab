//! A model as JSON, which users read, write and keep. `docs/reference.md` describes its fields.

use ndarray::Array2;
use serde_json::{Map, Value, json};

use super::json_field::{Field, from_matrix};
use super::version::MODEL_JSON;
use crate::categories::Mixed;
use crate::error::Result;
use crate::host::Host;
use crate::limits::check_dimensions;
use crate::metric::Metric;
use crate::mixture::{Axes, Covariance, MIN_VARIANCE, Mixture};
use crate::model::Model;
use crate::rows::rows_from;
use crate::simd::norm;
use crate::transform::{Transform, to_f32};

/// Weights that add up to 1 within this are left alone, so that a fitted model reads back as it was.
const WEIGHT_SUM_SLACK: f64 = 1e-9;
/// Among points: the square of the greatest norm that one can have.
const MAX_VARIANCE: f32 = 1e16;
/// Allows for a covariance that was computed in single precision.
const SYMMETRY_SLACK: f64 = 1e-6;
/// Hardly any row lies this many standard deviations beyond its cluster's usual distance from the mean.
const FARTHEST_DEVIATIONS: f64 = 6.0;

/// What a model's JSON says.
pub struct Document {
    pub columns: Vec<String>,
    pub metric: Metric,
    pub covariance: Covariance,
    pub seed: u64,
    /// What stands in for a NULL in each column. `None` if a row that has one is skipped.
    pub means: Option<Vec<f64>>,
    /// For each column, its values in the order of their coordinates. A number has none.
    pub categories: Vec<Vec<Option<String>>>,
    /// `None` if it was fitted to a table without vectors.
    pub model: Option<Model>,
}

impl Metric {
    /// The keys `metric`, `weights` and `matrix`.
    pub fn to_json(&self) -> Map<String, Value> {
        let mut keys = Map::from_iter([("metric".to_owned(), json!(self.name()))]);
        keys.extend(self.weights().map(|weights| ("weights".into(), json!(weights))));
        if let Self::Matrix(form) = self {
            keys.insert("matrix".into(), from_matrix(form.matrix.view()));
        }
        keys
    }

    pub fn from_json(json: &Value) -> Result<Self> {
        let root = Field::root(json)?;
        Self::new(
            root.optional("metric").map_or(Ok("l2"), |field| field.text())?,
            root.optional("weights").map(|field| field.numbers()).transpose()?,
            root.optional("matrix").map(|field| field.square()).transpose()?,
        )
    }
}

fn cluster_to_json(model: &Model, cluster: usize) -> Value {
    let mut json = json!({"weight": model.mixture.weights[cluster], "mean": model.mean_in_columns(cluster)});
    match model.mixture.axes.get(cluster) {
        Some(axes) => json["covariance"] = from_matrix(scaled(axes.covariance(), &model.units()).view()),
        None => json["variance"] = json!(model.variance_in_columns(cluster)),
    }
    json
}

fn scaled(mut square: Array2<f64>, factors: &[f64]) -> Array2<f64> {
    square.indexed_iter_mut().for_each(|((i, j), entry)| *entry = *entry * factors[i] * factors[j]);
    square
}

impl Document {
    pub fn to_json(&self, host: &dyn Host) -> Value {
        let mut json = Value::Object(self.metric.to_json());
        json["version"] = json!(MODEL_JSON);
        json["columns"] = json!(self.columns);
        json["covariance"] = json!(self.covariance.name());
        json["seed"] = json!(self.seed);
        self.means.iter().for_each(|means| json["missing"] = json!(means));
        for (name, values) in self.columns.iter().zip(&self.categories).filter(|(_, values)| !values.is_empty()) {
            json["categories"][name] = json!(values);
        }
        json["clusters"] = json!([]);
        if let Some(model) = &self.model {
            json["centre"] = json!(model.transform.centre());
            json["scale"] = json!(model.transform.scale());
            if self.metric == Metric::InnerProduct {
                json["max_norm"] = json!(model.transform.max_norm());
            }
            json["clusters"] = (0..model.mixture.clusters())
                .inspect(|_| host.check_interrupts())
                .map(|j| cluster_to_json(model, j))
                .collect();
        }
        json
    }

    /// All but the [model](Self::with_model), which needs a metric that knows the `categories`.
    pub fn head_from_json(json: &Value) -> Result<Self> {
        let root = Field::root(json)?;
        let version = root.required("version")?;
        if version.integer()? != MODEL_JSON {
            return Err(version.wrong(&format!("{MODEL_JSON}, the version that this release reads")));
        }
        let columns = root.required("columns")?;
        let names = if columns.is_array() { columns.items()? } else { vec![root.required("columns")?] };
        if names.is_empty() {
            return Err(columns.fault("is empty"));
        }
        let seed = match root.optional("seed") {
            Some(field) => u64::from(field.integer()? as u32),
            None => 0,
        };
        let columns: Vec<String> = names.iter().map(|name| name.text().map(str::to_owned)).collect::<Result<_>>()?;
        let label = |field: &Field| (!field.is_null()).then(|| field.text().map(str::to_owned)).transpose();
        let labels = |name: &String| match root.optional("categories").and_then(|all| all.optional(name)) {
            Some(field) => field.items()?.iter().map(label).collect(),
            None => Ok(Vec::new()),
        };
        Ok(Self {
            metric: Metric::from_json(json)?,
            covariance: Covariance::parse(root.optional("covariance").map_or(Ok("shared"), |field| field.text())?)?,
            seed,
            means: root.optional("missing").map(|field| field.numbers_of(columns.len())).transpose()?,
            categories: columns.iter().map(labels).collect::<Result<_>>()?,
            columns,
            model: None,
        })
    }

    pub fn with_model(self, json: &Value, host: &dyn Host) -> Result<Self> {
        let root = Field::root(json)?;
        let clusters = root.required("clusters")?.items()?;
        let model = (!clusters.is_empty()).then(|| self.read_model(&root, &clusters, host)).transpose()?;
        Ok(Self { model, ..self })
    }

    fn read_model(&self, root: &Field, clusters: &[Field], host: &dyn Host) -> Result<Model> {
        let first = clusters[0].required("mean")?;
        let given = first.numbers()?.len();
        // A fitted inner-product model lists its extra coordinate, and `max_norm` with it.
        let max_norm = root.optional("max_norm").filter(|_| self.metric == Metric::InnerProduct);
        let of_values = self.metric.mixed().map_or(0, Mixed::known_values);
        if let Some(mixed) = self.metric.mixed() {
            first.numbers_of(mixed.weights.len() + of_values)?;
        }
        let dimensions = given.saturating_sub(usize::from(max_norm.is_some()) + of_values);
        if dimensions == 0 {
            return Err(first.fault("is empty"));
        }
        check_dimensions(dimensions + of_values)?;
        self.metric.check_dimensions(dimensions)?;
        self.covariance.check_size(clusters.len(), dimensions + of_values)?;

        let read = |field| Gaussian::read(field, given, self.covariance);
        let mut gaussians =
            clusters.iter().inspect(|_| host.check_interrupts()).map(read).collect::<Result<Vec<_>>>()?;
        let longest = match &max_norm {
            Some(field) => field.number()?.abs(),
            None => gaussians.iter().map(Gaussian::max_norm).fold(0.0, f64::max),
        };
        let transform = Transform::uncentred(self.metric.clone(), dimensions, longest);
        if max_norm.is_none() && !matches!(self.metric, Metric::Cosine | Metric::Mixed(_)) {
            gaussians.iter_mut().for_each(|gaussian| gaussian.make_euclidean(&transform));
        }
        let transform = match (root.optional("centre"), root.optional("scale")) {
            (Some(centre), Some(scale)) => {
                Transform::new(self.metric.clone(), centre.numbers_of(transform.width())?, scale.positive()?, longest)
            }
            _ => {
                let spread = |gaussian: &Gaussian| {
                    norm(
                        &gaussian
                            .variance
                            .iter()
                            .zip(transform.factors())
                            .map(|(v, s)| v.sqrt() * s)
                            .collect::<Vec<_>>(),
                    )
                };
                let spread = gaussians.iter().map(spread).fold(0.0, f64::max);
                transform
                    .centred_on(&gaussians.iter().map(|gaussian| gaussian.mean.clone()).collect::<Vec<_>>(), spread)
            }
        };

        let total = Some(gaussians.iter().map(|gaussian| gaussian.weight).sum::<f64>());
        let total = total.filter(|total| (total - 1.0).abs() > WEIGHT_SUM_SLACK).unwrap_or(1.0);
        let (mut weights, mut centroids, mut variances, mut axes) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (mut gaussian, field) in gaussians.into_iter().zip(clusters) {
            host.check_interrupts();
            let among_points = gaussian.variance.iter().zip(transform.factors()).map(|(v, s)| (v * s * s) as f32);
            variances.extend(among_points.map(|variance| variance.clamp(MIN_VARIANCE, MAX_VARIANCE)));
            if !transform.centre_and_scale(&mut gaussian.mean) {
                return Err(field.required("mean")?.fault("lies more than 1e8 times as far out as the other means"));
            }
            centroids.extend(to_f32(&gaussian.mean));
            weights.push(gaussian.weight / total);
            if let Some(full) = gaussian.full {
                let fault = || field.optional("covariance").expect("was read").fault("is not positive semi-definite");
                axes.push(Axes::of(&scaled(full, transform.factors())).ok_or_else(fault)?);
            }
        }
        let (centroids, variances) = (rows_from(centroids, transform.width()), rows_from(variances, transform.width()));
        Ok(Model {
            mixture: Mixture::new(self.covariance, weights, centroids, variances, axes),
            transform,
            seed: self.seed,
        })
    }
}

/// One entry of `clusters`, in the units of the columns.
struct Gaussian {
    weight: f64,
    mean: Vec<f64>,
    variance: Vec<f64>,
    full: Option<Array2<f64>>,
}

impl Gaussian {
    fn read(field: &Field, length: usize, covariance: Covariance) -> Result<Self> {
        let (weight, mean) = (field.required("weight")?.positive()?, field.required("mean")?.numbers_of(length)?);
        let spread = field.required(if covariance == Covariance::Full { "covariance" } else { "variance" })?;
        let full = (covariance == Covariance::Full).then(|| spread.square()).transpose()?;
        let variance = match &full {
            Some(full) if full.nrows() != length => {
                return Err(spread.fault(format!("has {} rows, not {length}", full.nrows())));
            }
            Some(full) => full.diag().to_vec(),
            None if spread.is_array() => spread.numbers_of(length)?,
            None => vec![spread.number()?; length],
        };
        if let Some(negative) = variance.iter().find(|variance| **variance < 0.0) {
            return Err(spread.fault(format!("has the negative variance {negative}")));
        }
        if let Some(full) = &full {
            let lopsided = |((i, j), entry): ((usize, usize), &f64)| {
                (entry - full[[j, i]]).abs() > SYMMETRY_SLACK * variance[i].sqrt() * variance[j].sqrt()
            };
            if full.indexed_iter().any(lopsided) {
                return Err(spread.fault("is not symmetric"));
            }
        }
        Ok(Self { weight, mean, variance, full })
    }

    /// A norm that hardly any of its rows exceeds.
    fn max_norm(&self) -> f64 {
        let widest = self.variance.iter().copied().fold(0.0, f64::max);
        norm(&self.mean) + self.variance.iter().sum::<f64>().sqrt() + FARTHEST_DEVIATIONS * widest.sqrt()
    }

    fn make_euclidean(&mut self, transform: &Transform) {
        transform.make_euclidean(&std::mem::take(&mut self.mean), &mut self.mean);
        let (given, width) = (self.variance.len(), self.mean.len());
        let average = self.variance.iter().sum::<f64>() / given as f64;
        self.variance.resize(width, average);
        if let Some(full) = &mut self.full {
            let extra = |i, j| if i == j { average } else { 0.0 };
            *full = Array2::from_shape_fn((width, width), |(i, j)| full.get((i, j)).copied().unwrap_or(extra(i, j)));
        }
    }
}
