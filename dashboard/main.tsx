import { render } from 'preact';
import 'uplot/dist/uPlot.min.css';
import { App } from './app.js';
import { takeTokenFromAddress } from './data/api.js';
import { escapeMisleadingText } from './visible-text.js';
import './styles/foundation.css';
import './styles/layout.css';
import './styles/controls.css';
import './styles/content.css';
import './styles/overview.css';
import './styles/database.css';
import './styles/search.css';

escapeMisleadingText();
takeTokenFromAddress();
addEventListener('hashchange', takeTokenFromAddress);
render(<App />, document.body);
