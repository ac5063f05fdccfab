//! A fitted model: the space of points and the mixture in it, as bytes for an index and as JSON for users.

use ndarray::{Array2, ArrayView1};
use serde_json::{Value, json};

use crate::error::Result;
use crate::json::{Field, from_matrix};
use crate::limits::check_dimensions;
use crate::metric::Metric;
use crate::mixture::{Axes, Covariance, Extent, MIN_VARIANCE, Mixture, rows_from};
use crate::space::{Space, length, narrow};
use crate::wire::{Reader, Writer};

pub const JSON_VERSION: i64 = 1;

#[derive(Clone, Debug, PartialEq)]
pub struct Model {
    pub space: Space,
    pub mixture: Mixture,
    /// Chooses the sample, the rows held out for calibration, and the rotation of the codes.
    pub seed: u64,
}

/// What a model's JSON says.
pub struct Document {
    pub columns: Vec<String>,
    pub metric: Metric,
    pub covariance: Covariance,
    pub seed: u64,
    /// `None` if it was fitted to a table without vectors.
    pub model: Option<Model>,
}

impl Model {
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Writer::default();
        out.value(self.seed);
        self.space.write(&mut out);
        self.mixture.write(&mut out);
        out.finish()
    }

    pub fn from_bytes(mut bytes: impl std::io::Read, extent: Extent) -> Result<Self> {
        let mut input = Reader::new(&mut bytes);
        let (seed, space) = (input.value()?, Space::read(&mut input)?);
        Ok(Self { mixture: Mixture::read(&mut input, space.width(), extent)?, space, seed })
    }

    /// A cluster's mean in the units of the columns. The inner product's extra coordinate comes last.
    pub fn mean(&self, cluster: usize) -> Vec<f64> {
        let lifted = self.space.unsettle(self.mixture.mean(cluster));
        match self.space.metric() {
            Metric::Matrix(form) => form.unmix.dot(&ArrayView1::from(&lifted)).to_vec(),
            _ => lifted,
        }
    }

    pub fn variance(&self, cluster: usize) -> Vec<f64> {
        let units = self.units();
        self.mixture
            .variance(cluster)
            .iter()
            .zip(units)
            .map(|(&variance, unit)| f64::from(variance) * unit * unit)
            .collect()
    }

    /// The size of a point's unit along each coordinate.
    fn units(&self) -> Vec<f64> {
        self.space.stretch().iter().map(|&stretch| if stretch > 0.0 { stretch.recip() } else { 0.0 }).collect()
    }

    fn cluster_json(&self, cluster: usize) -> Value {
        let mut json = json!({"weight": self.mixture.weights[cluster], "mean": self.mean(cluster)});
        match self.mixture.axes.get(cluster) {
            Some(axes) => json["covariance"] = from_matrix(scaled(axes.covariance(), &self.units()).view()),
            None => json["variance"] = json!(self.variance(cluster)),
        }
        json
    }
}

fn scaled(mut square: Array2<f64>, factors: &[f64]) -> Array2<f64> {
    square.indexed_iter_mut().for_each(|((i, j), entry)| *entry = *entry * factors[i] * factors[j]);
    square
}

impl Document {
    /// `checkpoint` is called once a cluster.
    pub fn to_json(&self, checkpoint: fn()) -> Value {
        let mut json = Value::Object(self.metric.to_json());
        json["version"] = json!(JSON_VERSION);
        json["columns"] = json!(self.columns);
        json["covariance"] = json!(self.covariance.name());
        json["seed"] = json!(self.seed);
        json["clusters"] = json!([]);
        if let Some(model) = &self.model {
            json["centre"] = json!(model.space.centre());
            json["scale"] = json!(model.space.scale());
            if self.metric == Metric::InnerProduct {
                json["max_norm"] = json!(model.space.max_norm());
            }
            json["clusters"] =
                (0..model.mixture.clusters()).inspect(|_| checkpoint()).map(|j| model.cluster_json(j)).collect();
        }
        json
    }

    pub fn from_json(json: &Value, checkpoint: fn()) -> Result<Self> {
        let root = Field::root(json)?;
        let version = root.required("version")?;
        if version.integer()? != JSON_VERSION {
            return Err(version.wrong(&format!("{JSON_VERSION}, the version that this release reads")));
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
        let mut document = Self {
            columns: names.iter().map(|name| name.text().map(str::to_owned)).collect::<Result<_>>()?,
            metric: Metric::from_json(json)?,
            covariance: Covariance::parse(root.optional("covariance").map_or(Ok("shared"), |field| field.text())?)?,
            seed,
            model: None,
        };
        let clusters = root.required("clusters")?.items()?;
        if !clusters.is_empty() {
            document.model = Some(document.read_model(&root, &clusters, checkpoint)?);
        }
        Ok(document)
    }

    fn read_model(&self, root: &Field, clusters: &[Field], checkpoint: fn()) -> Result<Model> {
        let first = clusters[0].required("mean")?;
        let given = first.numbers()?.len();
        // A fitted inner-product model lists its extra coordinate, and `max_norm` with it.
        let max_norm = root.optional("max_norm").filter(|_| self.metric == Metric::InnerProduct);
        let dimensions = given.saturating_sub(usize::from(max_norm.is_some()));
        if dimensions == 0 {
            return Err(first.fault("is empty"));
        }
        check_dimensions(dimensions)?;
        self.metric.check_dimensions(dimensions)?;
        self.covariance.check_size(clusters.len(), dimensions)?;

        let read = |field| Gaussian::read(field, given, self.covariance);
        let mut gaussians = clusters.iter().inspect(|_| checkpoint()).map(read).collect::<Result<Vec<_>>>()?;
        let longest = match &max_norm {
            Some(field) => field.number()?.abs(),
            None => gaussians.iter().map(Gaussian::reach).fold(0.0, f64::max),
        };
        let space = Space::uncentred(self.metric.clone(), dimensions, longest);
        if max_norm.is_none() && self.metric != Metric::Cosine {
            gaussians.iter_mut().for_each(|gaussian| gaussian.lift(&space));
        }
        let space = match (root.optional("centre"), root.optional("scale")) {
            (Some(centre), Some(scale)) => {
                Space::new(self.metric.clone(), centre.numbers_of(space.width())?, scale.positive()?, longest)
            }
            _ => {
                let spread = |gaussian: &Gaussian| {
                    length(
                        &gaussian.variance.iter().zip(space.stretch()).map(|(v, s)| v.sqrt() * s).collect::<Vec<_>>(),
                    )
                };
                let spread = gaussians.iter().map(spread).fold(0.0, f64::max);
                space.centred_on(&gaussians.iter().map(|gaussian| gaussian.mean.clone()).collect::<Vec<_>>(), spread)
            }
        };

        // Weights that add up to 1 but for rounding are left alone, so that a fitted model reads back as it was.
        let total = Some(gaussians.iter().map(|gaussian| gaussian.weight).sum::<f64>());
        let total = total.filter(|total| (total - 1.0).abs() > 1e-9).unwrap_or(1.0);
        let (mut weights, mut means, mut variances, mut axes) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for (mut gaussian, field) in gaussians.into_iter().zip(clusters) {
            checkpoint();
            let stretched = gaussian.variance.iter().zip(space.stretch()).map(|(v, s)| (v * s * s) as f32);
            variances.extend(stretched.map(|variance| variance.clamp(MIN_VARIANCE, 1e16)));
            if !space.settle(&mut gaussian.mean) {
                return Err(field.required("mean")?.fault("lies more than 1e8 times as far out as the other means"));
            }
            means.extend(narrow(&gaussian.mean));
            weights.push(gaussian.weight / total);
            if let Some(full) = gaussian.full {
                let fault = || field.optional("covariance").expect("was read").fault("is not positive semi-definite");
                axes.push(Axes::of(&scaled(full, space.stretch())).ok_or_else(fault)?);
            }
        }
        let (means, variances) = (rows_from(means, space.width()), rows_from(variances, space.width()));
        Ok(Model { mixture: Mixture::new(self.covariance, weights, means, variances, axes), space, seed: self.seed })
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
                (entry - full[[j, i]]).abs() > 1e-6 * variance[i].sqrt() * variance[j].sqrt()
            };
            if full.indexed_iter().any(lopsided) {
                return Err(spread.fault("is not symmetric"));
            }
        }
        Ok(Self { weight, mean, variance, full })
    }

    /// A length that hardly any of its rows exceeds.
    fn reach(&self) -> f64 {
        let widest = self.variance.iter().copied().fold(0.0, f64::max);
        length(&self.mean) + self.variance.iter().sum::<f64>().sqrt() + 6.0 * widest.sqrt()
    }

    fn lift(&mut self, space: &Space) {
        space.lift(&std::mem::take(&mut self.mean), &mut self.mean);
        let (given, width) = (self.variance.len(), self.mean.len());
        let average = self.variance.iter().sum::<f64>() / given as f64;
        self.variance.resize(width, average);
        if let Some(full) = &mut self.full {
            let extra = |i, j| if i == j { average } else { 0.0 };
            *full = Array2::from_shape_fn((width, width), |(i, j)| full.get((i, j)).copied().unwrap_or(extra(i, j)));
        }
    }
}
