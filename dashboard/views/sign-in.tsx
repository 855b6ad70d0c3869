import type { VNode } from 'preact';
import { Callout } from '../components/feedback.js';
import { token } from '../data/api.js';

export function SignInView({ onToken }: { onToken: () => void }): VNode {
  const submit = (event: SubmitEvent): void => {
    event.preventDefault();
    const given = (event.currentTarget as HTMLFormElement).querySelector('input')?.value ?? '';
    token.set(given.trim().replace(/^Bearer\s+/i, ''));
    onToken();
  };
  return (
    <form class="card stack sign-in" onSubmit={submit}>
      <h1>Sign in</h1>
      {token.get() !== null && (
        <Callout tone="critical" title="The token was refused">
          It may be mistyped, or have expired.
        </Callout>
      )}
      <p class="muted">
        Paste a bearer token that this app accepts, or the one that warren dashboard printed. If the app uses
        cookies, sign in to it and reload this page.
      </p>
      <label class="field">
        Token
        <input type="password" required pattern="[ -~]+" autocomplete="off" />
      </label>
      <button class="primary">Sign in</button>
      <p class="muted small">The token is kept in this tab until you close it.</p>
    </form>
  );
}
