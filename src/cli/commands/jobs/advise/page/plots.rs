//! The page's plots, as SVG. No text of the user's goes into them.

use anyhow::Result;
use pcc_policy::Class;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

use super::super::study::{Point, Study};
use super::portrait::{Portrait, commonest};

// From Okabe and Ito's palette, which the colour-blind can tell apart.
const BLUE: RGBColor = RGBColor(0, 114, 178);
const ORANGE: RGBColor = RGBColor(230, 159, 0);
const GREEN: RGBColor = RGBColor(0, 158, 115);
const VERMILION: RGBColor = RGBColor(213, 94, 0);
const GREY: RGBColor = RGBColor(130, 130, 130);

pub struct Plot {
    pub svg: String,
    pub legend: Vec<(&'static str, RGBColor)>,
}

type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

/// An axis from zero, in a unit that keeps its labels short.
struct Axis {
    title: String,
    end: f64,
    unit: f64,
}

impl Axis {
    fn bytes(title: &str, end: u64) -> Axis {
        let (shift, name) = [(30, "GiB"), (20, "MiB")]
            .into_iter()
            .find(|&(shift, _)| end >> shift >= 3)
            .unwrap_or((10, "KiB"));
        Axis {
            title: format!("{title}, {name}"),
            end: end as f64,
            unit: (1u64 << shift) as f64,
        }
    }

    fn time(references: u64) -> Axis {
        let (unit, name) = match references {
            ..10_000 => (1.0, ""),
            10_000..3_000_000 => (1e3, "thousands of "),
            _ => (1e6, "millions of "),
        };
        Axis {
            title: format!("time, in {name}references"),
            end: references as f64,
            unit,
        }
    }
}

/// `draw` gets the chart, and what turns a pair of values into its coordinates.
fn chart(
    x: Axis,
    y: Axis,
    draw: impl FnOnce(&mut Chart, &dyn Fn(f64, f64) -> (f64, f64)) -> Result<()>,
) -> Result<String> {
    let mut svg = String::new();
    {
        let area = SVGBackend::with_string(&mut svg, (900, 390)).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(10)
            .margin_right(20)
            .x_label_area_size(50)
            .y_label_area_size(70)
            .build_cartesian_2d(0.0..x.end / x.unit, 0.0..y.end / y.unit)?;
        let label = |value: &f64| ((value * 1e3).round() / 1e3).to_string();
        chart
            .configure_mesh()
            .x_desc(&x.title)
            .y_desc(&y.title)
            .x_label_formatter(&label)
            .y_label_formatter(&label)
            .label_style(("sans-serif", 17))
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.08))
            .draw()?;
        draw(&mut chart, &|across, up| (across / x.unit, up / y.unit))?;
        area.present()?;
    }
    Ok(svg)
}

pub fn miss_ratios(study: &Study, marked: &Point) -> Result<Plot> {
    let legend = vec![
        ("lru", VERMILION),
        ("pcc", BLUE),
        ("gain", GREEN),
        ("opt", GREY),
    ];
    let misses = |point: &Point| {
        [
            Some(point.lru),
            Some(point.pcc),
            Some(point.gain),
            point.opt,
        ]
    };
    let largest = study.curve.last().unwrap_or(marked).size;
    let ratio = Axis {
        title: "misses, % of references".into(),
        end: study.survey.references as f64 * 1.02,
        unit: study.survey.references as f64 / 100.0,
    };
    let top = ratio.end;
    let svg = chart(Axis::bytes("cache size", largest), ratio, |chart, at| {
        let size = marked.size as f64;
        chart.draw_series(DashedLineSeries::new(
            [at(size, 0.0), at(size, top)],
            4,
            4,
            BLACK.into(),
        ))?;
        for (policy, (_, colour)) in legend.iter().enumerate().rev() {
            let points = study
                .curve
                .iter()
                .filter_map(|point| Some(at(point.size as f64, misses(point)[policy]? as f64)));
            chart.draw_series(
                LineSeries::new(points, colour.filled().stroke_width(2)).point_size(3),
            )?;
        }
        Ok(())
    })?;
    Ok(Plot { svg, legend })
}

pub fn blocks_against_time(study: &Study, portrait: &Portrait) -> Result<Plot> {
    let (time, data) = (
        Axis::time(study.survey.references),
        Axis::bytes("position in the data", study.data_bytes()),
    );
    let (duration, row_height) = (time.end, data.end / portrait.grid.len() as f64);
    let svg = chart(time, data, |chart, at| {
        for (row, cells) in portrait.grid.iter().enumerate() {
            let corner = |column: usize, row: usize| {
                at(
                    column as f64 * duration / cells.len() as f64,
                    row as f64 * row_height,
                )
            };
            let mut start = 0;
            for run in cells.chunk_by(|a, b| commonest(a) == commonest(b)) {
                let corners = [corner(start, row), corner(start + run.len(), row + 1)];
                chart.draw_series(
                    commonest(&run[0]).map(|class| Rectangle::new(corners, colour(class).filled())),
                )?;
                start += run.len();
            }
        }
        Ok(())
    })?;
    Ok(Plot {
        svg,
        legend: class_legend(),
    })
}

pub fn partition_sizes(study: &Study, portrait: &Portrait) -> Result<Plot> {
    let memory = Axis::bytes("memory", study.bytes_of(portrait.cache_blocks.into()));
    let svg = chart(Axis::time(study.survey.references), memory, |chart, at| {
        // Stacked: each area reaches down to the axis, and the lower ones paint over it.
        for class in Class::ALL {
            let height = |sizes: &[u32; 3]| {
                study.bytes_of(sizes[class as usize..].iter().copied().map(u64::from).sum())
            };
            let outline = portrait
                .partitions
                .iter()
                .map(|(time, sizes)| at(*time as f64, height(sizes) as f64));
            let outline: Vec<_> = outline
                .chain([at(study.survey.references as f64, 0.0)])
                .collect();
            chart.draw_series([Polygon::new(outline, colour(class).filled())])?;
        }
        Ok(())
    })?;
    Ok(Plot {
        svg,
        legend: class_legend(),
    })
}

pub fn colour(class: Class) -> RGBColor {
    match class {
        Class::Sequential => ORANGE,
        Class::Looping => BLUE,
        Class::Other => GREEN,
    }
}

fn class_legend() -> Vec<(&'static str, RGBColor)> {
    Class::ALL.map(|class| (class.name(), colour(class))).into()
}
