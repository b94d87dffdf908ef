import { needsToken, token } from "../api.js";
import { readForm } from "../components/form.js";
import { Problem } from "../components/panels.js";

/** Asks for the server's token, which this tab then keeps. */
export function SignIn() {
  return (
    <main>
      <form
        class="card sign-in"
        onSubmit={(event) => {
          event.preventDefault();
          token.set(readForm(event.currentTarget).token ?? "");
          needsToken.set(false);
        }}
      >
        <h1>jobwarden</h1>
        <p class="muted">Enter the token that this dashboard was started with.</p>
        {token.get() && <Problem>That is not its token.</Problem>}
        <label>
          Token
          <input
            ref={(input) => input?.focus()}
            name="token"
            type="password"
            pattern="\s*[!-~]+\s*"
            autocomplete="current-password"
            required
          />
        </label>
        <button type="submit" class="solid">
          Open the dashboard
        </button>
      </form>
    </main>
  );
}
