//! SVG charts.

use std::path::Path;

use galop_compare::Result;
use plotters::prelude::*;

use galop_compare::contender::Contender;

/// A name and its points.
pub type Curve = (String, Vec<(f64, f64)>);

/// Colours that stay apart for the colour-blind (Okabe and Ito).
fn colour(name: &str) -> RGBColor {
    match name {
        "floor" => RGBColor(120, 120, 120),
        "raft-engine" => RGBColor(230, 159, 0),
        "okaywal" => RGBColor(0, 158, 115),
        "RocksDB" => RGBColor(204, 121, 167),
        "writeahead" => RGBColor(86, 180, 233),
        _ => RGBColor(0, 80, 160),
    }
}

pub fn percentiles(path: &Path, contenders: &[Contender]) -> Result<()> {
    // Each further nine takes the same width.
    let point =
        |contender: &Contender, one_in: f64| (one_in, contender.quantiles(1.0 - 1.0 / one_in, usize::MAX)[0]);
    let curve = |contender: &Contender| {
        (
            contender.name.clone(),
            (3..=40).map(|step| point(contender, 10f64.powf(f64::from(step) / 10.0))).collect(),
        )
    };
    let label = |one_in: &f64| format!("p{}", (1e6 - 1e6 / one_in).round() / 1e4);
    draw(
        path,
        "One writer, 256-byte records",
        ["percentile", "latency, µs"],
        &label,
        &contenders.iter().map(curve).collect::<Vec<_>>(),
    )
}

pub fn offered_load(path: &Path, curves: &[Curve]) -> Result<()> {
    draw(
        path,
        "Latency against offered load, 256-byte records",
        ["records per second", "p99 latency, µs"],
        &|rate| format!("{rate:.0}"),
        curves,
    )
}

/// Lines on two logarithmic axes.
fn draw(
    path: &Path,
    title: &str,
    [across, up]: [&str; 2],
    label: &dyn Fn(&f64) -> String,
    curves: &[Curve],
) -> Result<()> {
    let span = |axis: fn(&(f64, f64)) -> f64| {
        let values = || curves.iter().flat_map(|(_, points)| points).map(axis);
        values().fold(f64::MAX, f64::min) * 0.85..values().fold(0.0, f64::max) * 1.2
    };
    let (heights, steps) = (span(|point| point.1), [1.0, 2.0, 5.0]);
    let ticks = (0..9).flat_map(|power| steps.map(|step| step * 10f64.powi(power)));
    let ticks = ticks.filter(|tick| heights.contains(tick)).collect();
    let area = SVGBackend::new(path, (820, 460)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .caption(title, ("sans-serif", 22))
        .margin(16)
        .margin_right(36)
        .x_label_area_size(48)
        .y_label_area_size(76)
        .build_cartesian_2d(span(|point| point.0).log_scale(), heights.log_scale().with_key_points(ticks))?;
    chart
        .configure_mesh()
        .x_desc(across)
        .y_desc(up)
        .x_labels(5)
        .y_labels(20)
        .x_label_formatter(label)
        .y_label_formatter(&|value| format!("{value:.0}"))
        .label_style(("sans-serif", 16))
        .light_line_style(TRANSPARENT)
        .draw()?;
    for (name, points) in curves {
        let style = colour(name).stroke_width(2);
        chart
            .draw_series(LineSeries::new(points.iter().copied(), style))?
            .label(name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperLeft)
        .label_font(("sans-serif", 16))
        .background_style(WHITE)
        .draw()?;
    Ok(area.present()?)
}
