//! A bar chart of CPU per key, as SVG.

use crate::contender::Contender;
use crate::table::number;

const WIDTH: usize = 640;
const LEFT: usize = 100;
const TOP: usize = 66;
const LONGEST_BAR: f64 = 460.0;
const BAR_PITCH: usize = 15;
const ROW_GAP: usize = 11;
/// Mid tones, which show on white and on near black alike. The background is left transparent.
const INK: &str = "#768390";
const FILLS: [&str; 2] = ["#e8692c", "#8c96a3"];

/// Each row is a workload, and every contender's nanoseconds per key on it.
pub fn draw(contenders: &[Contender], rows: &[(String, Vec<f64>)]) -> String {
    let title = "Server CPU per key on synthetic workloads (shorter is better; each row has its own scale)";
    let mut shapes = vec![text(LEFT, 20, "start", title)];
    for (index, contender) in contenders.iter().enumerate() {
        let x = LEFT + 200 * index;
        shapes.extend([bar(x, 34, 13.0, FILLS[index]), text(x + 19, 45, "start", &contender.version)]);
    }

    let mut y = TOP;
    for (workload, costs) in rows {
        // The rows differ a hundredfold, so on one scale most bars would be slivers.
        let highest = costs.iter().copied().fold(0.0, f64::max);
        shapes.push(text(LEFT - 8, y + BAR_PITCH * costs.len() / 2 + 3, "end", workload));
        for (&cost, fill) in costs.iter().zip(FILLS) {
            let length = LONGEST_BAR * cost / highest;
            shapes.push(bar(LEFT, y, length, fill));
            shapes.push(text(
                LEFT + length as usize + 6,
                y + 11,
                "start",
                &format!("{} ns", number(cost, 0)),
            ));
            y += BAR_PITCH;
        }
        y += ROW_GAP;
    }

    let size = format!(r#"width="{WIDTH}" height="{y}" viewBox="0 0 {WIDTH} {y}""#);
    let style = format!(r#"font-family="sans-serif" font-size="12" fill="{INK}""#);
    let open = format!(r#"<svg xmlns="http://www.w3.org/2000/svg" role="img" {size} {style}>"#);
    format!("{open}\n<title>{title}</title>\n{}\n</svg>\n", shapes.join("\n"))
}

fn bar(x: usize, y: usize, length: f64, fill: &str) -> String {
    format!(r#"<rect x="{x}" y="{y}" width="{length:.1}" height="13" rx="2" fill="{fill}"/>"#)
}

fn text(x: usize, y: usize, anchor: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    format!(r#"<text x="{x}" y="{y}" text-anchor="{anchor}">{words}</text>"#)
}
