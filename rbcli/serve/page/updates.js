// Keeps the answer on the screen in step with the controls.
//
// One request is under way at a time, so replies cannot overtake each other, and the changes that are
// made meanwhile become one more request. A request that is both slow and out of date is abandoned.
import { $ } from "./dom.js";

const SLOW_MS = 250, TYPING_MS = 600;

export class Updates {
  // `read` returns the request or throws its fault, `send` returns the reply, and `show` displays it.
  constructor({ read, send, show, clear }) {
    Object.assign(this, { read, send, show, clear, version: 0 });
  }

  change(isTyping) {
    this.version++;
    this.outdate();
    clearTimeout(this.typing);
    this.typing = isTyping ? setTimeout(() => this.change(false), TYPING_MS) : null;
    if (this.running?.isSlow) this.running.abort();
    if (!isTyping && !this.running) this.run();
  }

  // An answer that is not current cannot be saved, and fades unless the next one comes quickly.
  outdate() {
    $("results").ariaBusy = "true";
    this.isCurrent = false;
    this.fading ||= setTimeout(() => document.body.classList.add("waiting"), SLOW_MS);
  }

  settle(error) {
    this.isCurrent = !error;
    this.fading = clearTimeout(this.fading);
    document.body.classList.remove("waiting");
    document.body.classList.toggle("failed", Boolean(error));
    $("results").ariaBusy = "false";
    const message = error?.message ?? "";
    if ($("error").textContent !== message) $("error").textContent = message; // or a screen reader repeats it
    if (error) this.clear();
  }

  fail(error) {
    this.running?.abort();
    this.settle(error);
  }

  async run() {
    const { version } = this, running = (this.running = new AbortController());
    const timer = setTimeout(() => (version === this.version ? (running.isSlow = true) : running.abort()), SLOW_MS);
    try {
      const request = this.read(), reply = await this.send(request, running.signal);
      if (!running.signal.aborted) {
        this.show(reply, request);
        this.settle(null);
      }
    } catch (error) {
      if (version === this.version && !running.signal.aborted) this.settle(error);
    }
    clearTimeout(timer);
    this.running = null;
    if (version === this.version) return document.dispatchEvent(new Event("answered"));
    this.outdate();
    if (!this.typing) this.run();
  }
}
