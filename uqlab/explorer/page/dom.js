// Text only ever enters the page as text, never as markup.

export const $ = (selector) => document.querySelector(selector);

export function make(tag, attributes = {}, ...children) {
  const drawn = ["svg", "polyline", "line", "rect", "circle"].includes(tag);
  const element = drawn
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.filter(Boolean));
  return element;
}

export function fillSelect(select, texts, values = texts.keys()) {
  select.replaceChildren(...[...values].map((value, at) => make("option", { value }, texts[at])));
}
