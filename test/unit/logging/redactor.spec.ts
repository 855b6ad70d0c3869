import { inspect } from 'node:util';
import { expect, test } from 'vitest';
import { Redactor } from '../../../lib/primitives/logging/redactor.js';

const redactor = new Redactor({ fields: ['iban', 'dateOfBirth', /^x-private/g] });
const CARD = '4111111111111111';

test.each([
  ['{"id":9007199254740993, "apiKey": "a\\"b"}', '{"id":9007199254740993, "apiKey": "[masked]"}'],
  ['[["accept","a"],["authorization","x"]]', '[["accept","a"],["authorization","[masked]"]]'],
  [
    '["Host","token","Age",1,"Cookie","a=b","Via","c"]',
    '["Host","token","Age",1,"Cookie","[masked]","Via","c"]',
  ],
  [
    '[["cvv",123],["set-cookie",["a","b"]],["pin","cut',
    '[["cvv","[masked]"],["set-cookie","[masked]"],["pin","[masked]"',
  ],
  ["[\n  [ 'x-api-key', 'x' ]\n]", "[\n  [ 'x-api-key', '[masked]' ]\n]"],
  ['["a","[[\\"cookie\\",\\"x\\"]]"]', '["a","[[\\"cookie\\",\\"[masked]\\"]]"]'],
  ['{"secret":1.5e10}', '{"secret":"[masked]"}'],
  ['{"user":{"password":"cut sho', '{"user":{"password":"[masked]"'],
  ['{"credentials": {"user":"a","pin":[1,{}]}, "n":1}', '{"credentials": "[masked]", "n":1}'],
  ['{"tokens":["a]","b\\"}"],"ids":[1]}', '{"tokens":"[masked]","ids":[1]}'],
  ['{"cookies":[\n  {"value":"cut sho', '{"cookies":"[masked]"'],
  ['{"pan":"1","card number":"2","CVV2":3}', '{"pan":"[masked]","card number":"[masked]","CVV2":"[masked]"}'],
  ['[{"name":"password","value":"x"}]', '[{"name":"password","value":"[masked]"}]'],
  ['"{\\u0022cvv\\u0022:\\u0022123\\u0022}"', '"{\\u0022cvv\\u0022:\\u0022[masked]\\u0022}"'],
  ['cannot reach postgres://app:s3cret@db/shop', 'cannot reach postgres://app:[masked]@db/shop'],
  ['GET /a?access_token=abc&page=2', 'GET /a?access_token=[masked]&page=2'],
  ['Server=db;User=app;Password=s3cret', 'Server=db;User=app;Password=[masked]'],
  ['/a?token=abc&auth=x&author=ada', '/a?token=[masked]&auth=[masked]&author=ada'],
  ['user=ada password="two words" card[cvc]=123', 'user=ada password="[masked]" card[cvc]=[masked]'],
  ['"a=1\\ncvv=123\\nb=2"', '"a=1\\ncvv=[masked]\\nb=2"'],
  ['refused Bearer eyJhbGciOi.eyJzdWIi.c2ln', 'refused Bearer [masked]'],
  ['cannot verify eyJhbGciOi.eyJzdWIi.c2ln now', 'cannot verify [masked] now'],
  [
    'Authorization: Basic abc\nCookie: a=b; c=d\nHost: x',
    'Authorization: [masked]\nCookie: [masked]\nHost: x',
  ],
  ['password: swordfish', 'password: [masked]'],
  ['cvv:123, iban: DE89 3704 0044 0532 0130 00 is closed', 'cvv:[masked], iban: [masked] is closed'],
  ['Key (iban)=(DE89370400440532013000) already exists', 'Key (iban)=[masked] already exists'],
  ['<a><p:Cvv t="1">123</p:Cvv><pan/><b>1</b></a>', '<a><p:Cvv t="1">[masked]</p:Cvv><pan/><b>1</b></a>'],
  ['<secret><![CDATA[a</b>]]></secret><pin>12', '<secret>[masked]</secret><pin>[masked]'],
  ['<card cvv="123" kind=\'visa\'/>', '<card cvv="[masked]" kind=\'visa\'/>'],
  [
    '<f name="pin">1</f><f name="pin" value="1"/>',
    '<f name="pin">[masked]</f><f name="pin" value="[masked]"/>',
  ],
  ['&lt;cvv&gt;123&lt;/cvv&gt;', '&lt;cvv&gt;[masked]&lt;/cvv&gt;'],
  ['\\u003ccvv\\u003e123\\u003c/cvv\\u003e', '\\u003ccvv\\u003e[masked]\\u003c/cvv\\u003e'],
  ['amqp://app:p@ss@rabbit/shop', 'amqp://app:[masked]@rabbit/shop'],
  ['Invalid API Key provided: sk_live_abcdefghijkl', 'Invalid API Key provided: [masked]'],
  ['card%5Bcvc%5D=123&card%5Bpin%5D=1&a=1', 'card%5Bcvc%5D=[masked]&card%5Bpin%5D=[masked]&a=1'],
  ['cardCode=1 verification_value=2 cvn=3', 'cardCode=[masked] verification_value=[masked] cvn=[masked]'],
  ['a=4111+1111+1111+1111&b=4111%201111%201111%201111', 'a=[masked]&b=[masked]'],
  [`a%3d${CARD}%26b%3D%22${CARD}%22`, 'a%3d[masked]%26b%3D%22[masked]%22'],
  ['4111\u00a01111\u00a01111\u00a01111 was pasted', '[masked] was pasted'],
  [`card ${CARD} was declined`, 'card [masked] was declined'],
  ['2026 5555 5555 5555 4444 123, 3782-822463-10005.', '2026 [masked], [masked].'],
  [`{"number":${CARD},"${CARD}":1}`, '{"number":"[masked]","[masked]":1}'],
  [
    'payerIBAN=1 date_of_birth=2 X-Private-A=3',
    'payerIBAN=[masked] date_of_birth=[masked] X-Private-A=[masked]',
  ],
])('%s is shown as %s', (text, masked) => {
  expect(redactor.text(text)).toBe(masked);
  expect(redactor.text(masked)).toBe(masked);
});

test.each([
  'Basic authentication failed for the author',
  '{"company":"a","shipping":"b","span":1,"caribant":2,"password":null}',
  'the payload is invalid: password: Invalid input: expected string; token: Required',
  'at Tokens.refresh (/app/token.service.js:14:11)',
  'connect ECONNREFUSED token-service:8080',
  'Not sent to queue "password-reset": the broker refused it',
  'caused by TokenError: 401',
  '["password is too short","email is missing"]',
  '{"path":["password"],"code":"a"}',
  'give <token> as the first argument',
  'order 4111111111111112 at 1767225600003, rate 0.4111111111111111',
  `hash ab${CARD}cd of 41111111-4111-1111-1111-111111111111`,
])('%s holds no secret', (text) => {
  expect(redactor.text(text)).toBe(text);
});

const secrets = { id: 7, password: 'SE"C\\RET\\', cvv: 987, tokens: [{ a: 'SECRET]' }], last: 'kept' };

test.each([1, 2, 3])('JSON that is quoted %i times stays JSON, and loses its secrets', (depth) => {
  let text = JSON.stringify(secrets, null, 1);
  for (let level = 0; level < depth; level++) text = JSON.stringify({ inner: text });

  let value = JSON.parse(redactor.text(text));
  for (let level = 0; level < depth; level++) value = JSON.parse(value.inner);

  expect(value).toEqual({ id: 7, password: '[masked]', cvv: '[masked]', tokens: '[masked]', last: 'kept' });
});

test('an inspected object loses its secrets', () => {
  const text = inspect({
    ...secrets,
    'api-key': "SECRET's",
    privateKey: 'SECRET\n'.repeat(30),
    signature: Buffer.from([0x98, 0x76]),
    credentials: new Map([['a', 'SECRET']]),
    headers: new Map([['cookie', 'SECRET']]),
    end: 'shown',
  });

  expect(redactor.text(text)).not.toMatch(/RET|98/);
  expect(redactor.text(text)).toMatch(/id: 7,.*last: 'kept',.*end: 'shown'/s);
});

test('data is masked at any depth, whatever the type', () => {
  const headers = { Authorization: Buffer.from('x'), http: [{ Cookie: 'a=b', n: Number(CARD) }], n: 1 };

  expect(redactor.data({ ...headers, raw: Buffer.from(`\xff${CARD}`, 'latin1') })).toEqual({
    Authorization: '[masked]',
    http: [{ Cookie: '[masked]', n: '[masked]' }],
    n: 1,
    raw: Buffer.from('\xff[masked]', 'latin1'),
  });
});

test('an excerpt shows no part of a card number, wherever it is cut', () => {
  for (let length = 1000; length < 1100; length++)
    expect(redactor.excerpt(`pin="${'x'.repeat(length)}" ${CARD} and more`, 40)).not.toContain('41');
  expect(redactor.excerpt(`card ${CARD}`, 17)).toBe('card [masked]');
});

// Quadratic work on two million characters would outlast the test's deadline many times over.
test.each([
  'a',
  '4',
  '4111 ',
  '\\',
  ' ',
  '"',
  '<pin> ',
  '<pin ',
  '<pin>',
  'pin:',
  'pin: a ',
  '"pin":1 ',
  '"pin":{',
  'pin="',
  'pin=\\"',
  'a=',
  'Bearer ',
  'Basic a',
  '://a:',
  'eyJa.',
  'eyJ-',
  'pin">',
  'pin: <Buffer',
])('masking ends on a long run of %j', (piece) => {
  const masked = redactor.text(`${CARD} ${piece.repeat(2_000_000 / piece.length)}`);

  expect(masked.slice(0, 8)).toBe('[masked]');
});

test('pairs and flat lists of headers in data lose their secrets', () => {
  const data = { pairs: [...new Headers({ authorization: 'x' })], raw: ['Host', 'token', 'Cookie', 'x'] };

  expect(redactor.data(data)).toEqual({
    pairs: [['authorization', '[masked]']],
    raw: ['Host', 'token', 'Cookie', '[masked]'],
  });
});
