// Round numbers, colours and elements, for both the charts and the maps.

const COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a4fb5", "#222"];
// In the order of labels.PLATFORMS.
const PLATFORM_COLOURS = [
  "#888", "#009e73", "#0072b2", "#e69f00", "#cc79a7", "#56b4e9", "#7a4fb5", "#222", "#d5382b", "#9cc9c1",
  "#8c510a", "#b8b800", "#e7298a", "#00441b", "#08306b",
];

/** Multiples of 1, 2 or 5 times a power of ten that enclose the range in about `count` steps. */
function ticks(low, high, count) {
  if (!(high > low)) [low, high] = low ? [low - Math.abs(low) / 100, high + Math.abs(low) / 100] : [0, 1];
  const rough = (high - low) / count;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const [first, last] = [Math.floor(low / step + 1e-9), Math.ceil(high / step - 1e-9)];
  return Array.from({ length: last - first + 1 }, (_, n) => +((first + n) * step).toPrecision(10));
}

function figure(value, digits = 6) {
  const grouping = Math.abs(value) >= 1e4;
  const options = { maximumSignificantDigits: digits, useGrouping: grouping };
  return (value + 0).toLocaleString("en", options).replace("-", "−");
}

/** Strings among the children become text, never markup. */
function html(tag, attributes, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

function svg(tag, attributes, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function text(x, y, anchor, words) {
  return svg("text", { x, y, "text-anchor": anchor }, words);
}
