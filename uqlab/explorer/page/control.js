// The slider and number box of one parameter.

import { make } from "./dom.js";

const STEPS = 200;
const WIDTH = 10; // characters that fit a box

function short(value) {
  const rounded = Number(value.toPrecision(value % 1 ? 6 : 15));
  const fits = String(rounded).length <= WIDTH;
  return fits ? String(rounded) : Number(value.toPrecision(5)).toExponential();
}

export class Control {
  // `changed` gets the value to hold, which is undefined to let go, and null if it is no number.
  constructor(about, id, changed) {
    this.about = about;
    const { name, unit, description, distribution, drawn, low, high, whole } = about;
    this.steps = whole ? Math.max(1, Math.min(STEPS, Math.round(high - low))) : STEPS;
    const describedby = { "aria-describedby": `${id}-unit ${id}-error` };
    const named = { "aria-labelledby": `${id}-label`, ...describedby };
    this.slider = make("input", { type: "range", min: 0, max: this.steps, ...named });
    this.box = make("input", { type: "number", id, step: "any", ...describedby });
    this.release = make("button", { type: "button", title: "Reset" }, "↺");
    this.release.ariaLabel = `Reset ${name}`;
    this.error = make("p", { class: "error", id: `${id}-error`, role: "alert" });
    const title = drawn ? "Drawn from the fit or table" : distribution && `Prior: ${distribution}`;
    const words = [make("b", {}, name), " ", make("small", {}, description)];
    this.element = make(
      "div",
      { class: "control", "data-name": name },
      make(
        "div",
        {},
        make("small", { id: `${id}-unit`, class: "unit" }, unit),
        make("label", { for: id, id: `${id}-label`, title }, ...words),
      ),
      this.slider,
      this.box,
      this.release,
      this.error,
    );

    this.slider.oninput = () => changed(this.set(this.valueAt(this.slider.valueAsNumber)));
    this.box.onchange = () => {
      const value = this.box.valueAsNumber;
      changed(Number.isFinite(value) ? this.set(value) : this.hold(null));
    };
    this.box.onkeydown = (event) => {
      const way = { ArrowUp: 1, ArrowDown: -1 }[event.key];
      if (!way) return;
      event.preventDefault(); // the browser would step by 1, whatever the parameter's size
      this.slider.valueAsNumber += way;
      this.slider.oninput();
    };
    this.release.onclick = () => {
      changed(this.set(undefined));
      this.slider.focus();
    };
  }

  valueAt(position) {
    const { low, high, log, whole } = this.about;
    const part = position / this.steps;
    if (part === 0 || part === 1) return part ? high : low;
    const value = log ? low * (high / low) ** part : low + (high - low) * part;
    if (whole) return Math.round(value);
    const step = log ? value * Math.log(high / low) : high - low;
    const digit = 10 ** Math.floor(Math.log10(step / this.steps));
    return Number((Math.round(value / digit) * digit).toPrecision(12));
  }

  hold(value) {
    this.element.classList.toggle("held", value !== undefined);
    this.release.disabled = value === undefined;
    return value;
  }

  // Holds this value, or with none goes back to the model's own.
  set(value) {
    this.show(value);
    return this.hold(value);
  }

  show(value = this.about.value) {
    const { low, high, log, unit } = this.about;
    const part = log ? Math.log(value / low) / Math.log(high / low) : (value - low) / (high - low);
    this.slider.value = Math.round(this.steps * Math.min(Math.max(part || 0, 0), 1));
    this.slider.ariaValueText = `${short(value)} ${unit}`.trim();
    if (this.box.valueAsNumber !== value) this.box.value = short(value);
  }

  explain(text) {
    if (this.error.textContent !== text) this.error.textContent = text;
    this.box.ariaInvalid = Boolean(text);
  }
}
