// Requests to the server. Each names the model that the page was built for.

const STOPPED = "The server has stopped, or cannot be reached. The page goes on when it is back.";
const HEARTBEAT_MS = 2000, PATIENCE_MS = 10000;

export function unpack(text, Type) {
  const raw = atob(text), bytes = new Uint8Array(raw.length);
  for (let i = 0; i < raw.length; i++) bytes[i] = raw.charCodeAt(i);
  return new Type(bytes.buffer);
}

export class Server {
  async fetch(path, options) {
    let response, text;
    try {
      response = await fetch(path, options);
      text = await response.text();
    } catch (error) {
      this.isLost ||= error.name !== "AbortError";
      throw new Error(STOPPED);
    }
    if (response.status >= 500) throw new Error(`The server failed with the status ${response.status}. Its terminal has the cause.`);
    const reply = JSON.parse(text);
    if (reply.error?.type === "ModelChanged") this.onreplaced();
    if (reply.error) throw new Error(reply.error.message);
    return reply;
  }

  async describe() {
    const model = await this.fetch("model");
    this.identity = model.identity;
    return model;
  }

  post(path, request, signal) {
    return this.fetch(path, { method: "POST", body: JSON.stringify({ ...request, identity: this.identity }), signal });
  }

  async upload(file, request) {
    if (file.size > 5.9e6) throw new Error(`${file.name} is larger than the server's limit of 5.9 MB.`);
    const url = await new Promise((resolve, reject) => {
      const reader = new FileReader();
      reader.onload = () => resolve(reader.result);
      reader.onerror = () => reject(new Error(`${file.name} cannot be read.`));
      reader.readAsDataURL(file);
    });
    return this.post("read", { ...request, name: file.name, content: url.split(",")[1] ?? "" });
  }

  // Notices a server that stops, comes back or has another model, even if the user does nothing.
  async watch({ onlost, onback, onreplaced }) {
    this.onreplaced = onreplaced;
    for (;;) {
      await new Promise((resolve) => setTimeout(resolve, HEARTBEAT_MS));
      try {
        const { identity } = await this.fetch("identity", { signal: AbortSignal.timeout(PATIENCE_MS) });
        if (identity !== this.identity) return onreplaced();
        if (this.isLost) onback();
        this.isLost = false;
      } catch (error) {
        this.isLost = true;
        onlost(error);
      }
    }
  }
}
