const SLOW = 250; // milliseconds, after which a stale request is dropped and not waited for

// The answer, or an error with the `subject` at fault.
export async function ask(part, view, progress, signal) {
  const headers = { "Content-Type": "application/json" };
  try {
    const body = JSON.stringify(view);
    const response = await fetch(`api/${part}`, { method: "POST", headers, body, signal });
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    let rest = "";
    for (let read; !(read = await reader.read()).done;) {
      const lines = (rest + read.value).split("\n");
      rest = lines.pop();
      for (const line of lines.map((each) => JSON.parse(each))) {
        if (!line.progress) return line;
        progress(...line.progress);
      }
    }
    return JSON.parse(rest);
  } catch {
    return { error: "The explorer does not answer; if it was stopped, start uqlab explore again." };
  }
}

// One request at a time, for the latest view only. `show` is told whether a newer one waits.
export class Lane {
  constructor(part, show, progress) {
    Object.assign(this, { part, show, progress, waiting: null, flight: null });
  }

  request(view) {
    this.waiting = view;
    if (!this.flight) return this.send();
    const { controller, began } = this.flight;
    setTimeout(() => controller.abort(), began + SLOW - performance.now());
  }

  cancel() {
    this.waiting = null;
    this.flight?.controller.abort();
  }

  async send() {
    while (this.waiting) {
      const [view, controller] = [this.waiting, new AbortController()];
      [this.waiting, this.flight] = [null, { controller, began: performance.now() }];
      const reply = await ask(this.part, view, this.progress, controller.signal);
      this.flight = null;
      if (!controller.signal.aborted) this.show(reply, Boolean(this.waiting));
    }
  }
}
